//! Items in the order of their numbers, any of which can leave at little cost.
//!
//! One that leaves from the middle leaves a gap, so that the others need not move. Gaps are closed
//! once they outnumber the items, and there is never one at either end.

use std::collections::VecDeque;

pub(super) type Number = u64;

pub(super) struct Line<T> {
    places: VecDeque<(Number, Option<T>)>,
    len: usize,
    /// No item has a greater number.
    greatest: Number,
}

impl<T> Default for Line<T> {
    fn default() -> Self {
        Self {
            places: VecDeque::new(),
            len: 0,
            greatest: 0,
        }
    }
}

impl<T> Line<T> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.places.iter().filter_map(|(_, item)| item.as_ref())
    }

    pub(super) fn iter_mut(&mut self) -> impl DoubleEndedIterator<Item = &mut T> {
        self.places.iter_mut().filter_map(|(_, item)| item.as_mut())
    }

    pub(super) fn get_mut(&mut self, number: Number) -> Option<&mut T> {
        let index = self.index(number).ok()?;
        self.places[index].1.as_mut()
    }

    /// Nearly all join at the back, which touches no other item.
    #[inline]
    pub(super) fn insert(&mut self, number: Number, item: T) {
        self.len += 1;
        if number > self.greatest {
            self.greatest = number;
            return self.places.push_back((number, Some(item)));
        }
        match self.index(number) {
            Ok(gap) => {
                debug_assert!(self.places[gap].1.is_none(), "a number is in line twice");
                self.places[gap].1 = Some(item);
            }
            Err(index) => self.places.insert(index, (number, Some(item))),
        }
    }

    /// Nearly all leave from the front.
    #[inline]
    pub(super) fn remove(&mut self, number: Number) -> Option<T> {
        let item = if self.places.front()?.0 == number {
            self.places.pop_front()?.1?
        } else {
            let index = self.index(number).ok()?;
            self.places[index].1.take()?
        };
        self.len -= 1;
        if self.places.len() > self.len {
            self.close_gaps();
        }
        Some(item)
    }

    fn close_gaps(&mut self) {
        while self.places.front().is_some_and(|(_, item)| item.is_none()) {
            self.places.pop_front();
        }
        while self.places.back().is_some_and(|(_, item)| item.is_none()) {
            self.places.pop_back();
        }
        if self.places.len() > 2 * self.len {
            self.places.retain(|(_, item)| item.is_some());
        }
    }

    /// The back is tried first, as a search touches memory that other threads have written.
    fn index(&self, number: Number) -> Result<usize, usize> {
        match self.places.back() {
            Some((last, _)) if *last == number => Ok(self.places.len() - 1),
            _ => self.places.binary_search_by_key(&number, |(n, _)| *n),
        }
    }
}
