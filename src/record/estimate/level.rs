//! Cheap logarithms, in which costs multiply by adding.

/// A base-2 logarithm in fixed point.
pub(crate) type Level = i32;

/// What doubling a number adds to its level.
pub(crate) const DOUBLING: Level = 1 << 16;

/// The level of a positive number, read off its bits: exact for a power of two, and a
/// straight line between them, so never more than 6% off.
#[inline]
pub(crate) const fn level(value: f32) -> Level {
    (value.to_bits() >> 7) as Level - 127 * DOUBLING
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_is_close_to_the_logarithm() {
        for value in [1e-6_f32, 0.02, 0.7, 1.0, 1.44, 3.0, 1e9, 3e16] {
            let error = value.log2() - level(value) as f32 / DOUBLING as f32;
            assert!((-0.001..0.087).contains(&error), "{value}: {error}");
        }
    }
}
