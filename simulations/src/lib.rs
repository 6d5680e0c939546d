//! Simulations of host choice, in virtual time.
