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

    pub(super) fn get_mut(&mut self, number: Number) -> Option<&mut T> {
        let index = self.index(number).ok()?;
        self.places[index].1.as_mut()
    }

    /// Nearly all join at the back.
    pub(super) fn insert(&mut self, number: Number, item: T) {
        self.len += 1;
        if self.places.back().is_none_or(|(last, _)| *last < number) {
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
    pub(super) fn remove(&mut self, number: Number) -> Option<T> {
        let item = if self.places.front()?.0 == number {
            self.places.pop_front()?.1?
        } else {
            let index = self.index(number).ok()?;
            self.places[index].1.take()?
        };
        self.len -= 1;
        self.close_gaps();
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

    fn index(&self, number: Number) -> Result<usize, usize> {
        self.places.binary_search_by_key(&number, |(n, _)| *n)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_closed_at_the_ends_and_once_they_outnumber_the_items() {
        let mut line = Line::default();
        (1..=10).for_each(|number| line.insert(number, ()));
        let removed = [10, 1, 3, 4, 5, 6, 7].map(|number| {
            line.remove(number);
            (line.len(), line.places.len())
        });
        let expected = [(9, 9), (8, 8), (7, 8), (6, 8), (5, 8), (4, 8), (3, 3)];
        assert_eq!(removed, expected);
    }
}
