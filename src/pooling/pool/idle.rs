//! Idle connections, newest first, so that a surplus grows old and expires.
//!
//! They are kept in deadpool's unmanaged pool. It is never closed, because in deadpool 0.13
//! a `close` that races a `try_get` panics. It cannot be resized or filtered in place, so
//! both are done by draining it.

use deadpool::unmanaged::Pool;

const FIRST_CAPACITY: usize = 4;

pub(crate) struct IdleStore<T> {
    /// The next to be lent waits outside deadpool, as most borrows take the one just returned.
    newest: Option<T>,
    older: Option<Pool<T>>,
    len: usize,
}

impl<T> IdleStore<T> {
    pub(crate) fn new() -> Self {
        Self {
            newest: None,
            older: None,
            len: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn push(&mut self, item: T) {
        self.len += 1;
        if let Some(displaced) = self.newest.replace(item) {
            self.push_older(displaced);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        self.newest.take().or_else(|| self.pop_older())
    }

    /// Puts `item` in its place among items that are in the order of `key`.
    pub(crate) fn insert_sorted(&mut self, item: T, key: impl Fn(&T) -> u64) {
        let newest = self.pop();
        let is_newest = newest
            .as_ref()
            .is_none_or(|newest| key(newest) < key(&item));
        if let Some(newest) = newest {
            self.push(newest);
        }
        if is_newest {
            return self.push(item);
        }
        self.edit(|items| items.insert(items.partition_point(|i| key(i) < key(&item)), item));
    }

    fn push_older(&mut self, item: T) {
        let older = self.older.get_or_insert_with(|| Pool::new(FIRST_CAPACITY));
        if let Err((item, _)) = older.try_add(item) {
            self.reserve(2 * self.len);
            self.push_older(item);
        }
    }

    fn pop_older(&self) -> Option<T> {
        self.older.as_ref()?.try_remove().ok()
    }

    /// Makes room for `count` items, so that pushing them allocates nothing.
    pub(crate) fn reserve(&mut self, count: usize) {
        let capacity = self
            .older
            .as_ref()
            .map_or(0, |older| older.status().max_size);
        if count > capacity + 1 {
            let items: Vec<T> = std::iter::from_fn(|| self.pop_older()).collect();
            self.older = Some(Pool::new(count.next_power_of_two().max(FIRST_CAPACITY)));
            items
                .into_iter()
                .rev()
                .for_each(|item| self.push_older(item));
        }
    }

    /// Lets `change` work on all the items, oldest first.
    pub(crate) fn edit<R>(&mut self, change: impl FnOnce(&mut Vec<T>) -> R) -> R {
        let mut items: Vec<T> = std::iter::from_fn(|| self.pop()).collect();
        items.reverse();
        let result = change(&mut items);
        items.into_iter().for_each(|item| self.push(item));
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_survives_growth_and_edits() {
        let mut store = IdleStore::new();
        (0..100).for_each(|n| store.push(n));
        store.edit(|items| items.retain(|n| n % 10 == 0));
        assert_eq!(store.len(), 10);
        let popped: Vec<_> = std::iter::from_fn(|| store.pop()).collect();
        assert_eq!(popped, [90, 80, 70, 60, 50, 40, 30, 20, 10, 0]);
    }
}
