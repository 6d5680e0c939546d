//! Locks and atomics for hand-offs between threads. Model checking swaps in loom's.

use std::ops::Deref;
use std::sync::PoisonError;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

#[cfg(banditpool_loom)]
use loom::sync as backend;
#[cfg(not(banditpool_loom))]
use std::sync as backend;

pub(crate) use backend::MutexGuard;
pub(crate) use backend::atomic::{AtomicBool, AtomicU64, AtomicUsize};

/// A mutex that outlives a panic: one caller's panic must not fail all the others.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(backend::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(backend::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A figure that one thread publishes and others read without a lock.
#[derive(Debug, Default)]
pub(crate) struct AtomicF32(AtomicU32);

impl AtomicF32 {
    pub(crate) fn new(value: f32) -> Self {
        Self(AtomicU32::new(value.to_bits()))
    }

    #[inline]
    pub(crate) fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    pub(crate) fn set(&self, value: f32) {
        self.0.store(value.to_bits(), Relaxed);
    }
}

/// A value on cache lines of its own, so that writing it slows no reader of its neighbours.
#[derive(Debug, Default)]
#[repr(align(128))]
pub(crate) struct Apart<T>(pub(crate) T);

impl<T> Deref for Apart<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

const STRIPES: usize = 16;

/// Several copies of a value, each on its own cache line, so that threads seldom share one.
#[derive(Debug, Default)]
pub(crate) struct Striped<T>(Box<[Apart<T>; STRIPES]>);

impl<T> Striped<T> {
    /// The copy for this thread.
    #[inline]
    pub(crate) fn local(&self) -> &T {
        static THREADS: AtomicU32 = AtomicU32::new(0);
        thread_local!(static THREAD: u32 = THREADS.fetch_add(1, Relaxed));
        let thread = THREAD.try_with(|thread| *thread).unwrap_or(0);
        &self.0[thread as usize % STRIPES].0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &stripe.0)
    }
}
