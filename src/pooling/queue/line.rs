//! Items in the order of their numbers, any of which can leave at little cost.
//!
//! One that leaves from the middle leaves a gap, so that the others need not move. Gaps are closed
//! once they outnumber the items, and there is never one at either end.

use std::collections::VecDeque;

pub(super) type Number = u64;

pub(super) struct Line<T> {
    places: VecDeque<(Number, Option<T>)>,
    len: usize,
}

impl<T> Default for Line<T> {
    fn default() -> Self {
        Self {
            places: VecDeque::new(),
            len: 0,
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

    pub(super) fn get(&self, number: Number) -> Option<&T> {
        self.places[self.index(number).ok()?].1.as_ref()
    }

    pub(super) fn get_mut(&mut self, number: Number) -> Option<&mut T> {
        let index = self.index(number).ok()?;
        self.places[index].1.as_mut()
    }

    /// It moves the items on the shorter side, who are few: nearly all join at the back.
    pub(super) fn insert(&mut self, number: Number, item: T) {
        self.len += 1;
        match self.index(number) {
            Ok(gap) => {
                debug_assert!(self.places[gap].1.is_none(), "a number is in line twice");
                self.places[gap].1 = Some(item);
            }
            Err(end) if end == self.places.len() => self.places.push_back((number, Some(item))),
            Err(index) => self.places.insert(index, (number, Some(item))),
        }
    }

    pub(super) fn remove(&mut self, number: Number) -> Option<T> {
        let index = self.index(number).ok()?;
        let item = self.places[index].1.take()?;
        self.len -= 1;
        while self.places.front().is_some_and(|(_, item)| item.is_none()) {
            self.places.pop_front();
        }
        while self.places.back().is_some_and(|(_, item)| item.is_none()) {
            self.places.pop_back();
        }
        if self.places.len() > 2 * self.len {
            self.places.retain(|(_, item)| item.is_some());
        }
        Some(item)
    }

    /// The ends are tried first, as a search touches memory that other threads have written.
    fn index(&self, number: Number) -> Result<usize, usize> {
        let len = self.places.len();
        match (self.places.front(), self.places.back()) {
            (Some((first, _)), _) if *first == number => Ok(0),
            (_, Some((last, _))) if *last == number => Ok(len - 1),
            (_, Some((last, _))) if *last < number => Err(len),
            _ => self.places.binary_search_by_key(&number, |(n, _)| *n),
        }
    }
}
