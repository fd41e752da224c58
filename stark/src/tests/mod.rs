//! Run with `--release`: in a debug build, Plonky3's prover refuses a dishonest trace.

mod forgeries;
mod proofs;

use crate::Opening;

const INSTRUMENT: [u8; 32] = [3; 32];

fn opening(amount: u128) -> Opening {
    Opening { amount, payer: [1; 32], nonce: [2; 32], salt: [4; _] }
}
