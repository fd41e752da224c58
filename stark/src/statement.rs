//! What is secret and what is public, and how both become field elements.
//!
//! One Poseidon2 sponge absorbs two blocks. The nullifier is its hash of the first, and the
//! commitment its hash of both:
//!
//! ```text
//! tag (2) | payer (11) | nonce (11)        amount (6) | instrument (11) | salt (7)
//! ```

use std::ops::Range;

use p3_field::integers::QuotientMap;
use p3_field::{PrimeCharacteristicRing, PrimeField32};
use p3_koala_bear::{KoalaBear, default_koalabear_poseidon2_32};
use p3_symmetric::{CryptographicHasher, PaddingFreeSponge};

pub type Val = KoalaBear;

pub const SALT_BYTES: usize = 21;
pub const WIDTH: usize = 32;
pub const RATE: usize = 24;
pub const DIGEST: usize = 8;

/// Three bytes, so that a sum of two limbs and a carry stays far below the modulus.
pub const LIMB_BITS: usize = 24;
pub const AMOUNT_LIMBS: usize = 6;
pub const TAG: &[u8; 6] = b"cmstk1";
pub const INSTRUMENT_IN_BLOCK: Range<usize> = AMOUNT_LIMBS..AMOUNT_LIMBS + 11;

/// Where each part is among the public values.
pub mod public {
    use std::ops::Range;

    pub const CEILING: Range<usize> = 0..6;
    pub const INSTRUMENT: Range<usize> = 6..17;
    pub const NULLIFIER: Range<usize> = 17..25;
    pub const COMMITMENT: Range<usize> = 25..33;
}

/// What only the payer, the merchant and the facilitator know.
#[derive(Clone)]
pub struct Opening {
    pub amount: u128,
    pub payer: [u8; 32],
    pub nonce: [u8; 32],
    pub salt: [u8; SALT_BYTES],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    pub ceiling: u128,
    pub instrument: [u8; 32],
    pub nullifier: [u8; 32],
    pub commitment: [u8; 32],
}

impl Opening {
    /// The statement that it opens, whether or not that is true of its amount.
    pub fn statement(&self, instrument: [u8; 32], ceiling: u128) -> Statement {
        let sponge =
            PaddingFreeSponge::<_, WIDTH, RATE, DIGEST>::new(default_koalabear_poseidon2_32());
        let blocks = self.blocks(&instrument);
        Statement {
            ceiling,
            instrument,
            nullifier: to_bytes(&sponge.hash_slice(&blocks[0])),
            commitment: to_bytes(&sponge.hash_slice(&blocks.concat())),
        }
    }

    pub(crate) fn blocks(&self, instrument: &[u8; 32]) -> [Vec<Val>; 2] {
        let parts: [[&[u8]; 3]; 2] =
            [[TAG, &self.payer, &self.nonce], [&self.amount.to_le_bytes(), instrument, &self.salt]];
        parts.map(|block| block.into_iter().flat_map(limbs).collect())
    }
}

impl Statement {
    /// `None` if a digest has a word at or past the modulus, which would be a second spelling.
    pub(crate) fn public_values(&self) -> Option<Vec<Val>> {
        let words = [&self.nullifier, &self.commitment]
            .into_iter()
            .flat_map(|digest| digest.as_chunks().0)
            .map(|word| Val::from_canonical_checked(u32::from_le_bytes(*word)));
        let ceiling = self.ceiling.to_le_bytes();
        let terms = limbs(&ceiling).chain(limbs(&self.instrument));
        terms.map(Some).chain(words).collect()
    }
}

/// Little-endian, both within a limb and between them.
pub fn limbs(bytes: &[u8]) -> impl Iterator<Item = Val> {
    let value = |limb: &[u8]| limb.iter().rfold(0, |sum, &byte| sum << 8 | u32::from(byte));
    bytes.chunks(LIMB_BITS / 8).map(value).map(Val::from_u32)
}

fn to_bytes(digest: &[Val; DIGEST]) -> [u8; 32] {
    std::array::from_fn(|at| digest[at / 4].as_canonical_u32().to_le_bytes()[at % 4])
}
