//! For each constraint, a false statement with a trace that breaks that constraint alone.

use std::mem::discriminant;
use std::ops::Range;

use p3_air::check_all_constraints;
use p3_field::{Field, PrimeCharacteristicRing, PrimeField32};
use p3_matrix::dense::RowMajorMatrix;

use super::{INSTRUMENT, opening};
use crate::Error;
use crate::circuit::Constraint::{self, *};
use crate::circuit::{
    AMOUNT_BITS, CARRIES, COLUMNS, Circuit, FIRST, INVERSE, SECOND, SLACK_BITS, ends, permutation,
    row_for, zeros,
};
use crate::proofs::{prove_row, verify_values};
use crate::statement::{DIGEST, LIMB_BITS, RATE, Val, WIDTH, limbs, public};

const CEILING: u128 = 100;

struct Forgery {
    row: Vec<Val>,
    given: Vec<Val>,
}

impl Forgery {
    /// The row that an honest prover would make, if it did not check the amount.
    fn unchecked(amount: u128, ceiling: u128) -> Self {
        let statement = opening(amount).statement(INSTRUMENT, ceiling);
        Self {
            row: row_for(&opening(amount), &statement),
            given: statement.public_values().unwrap(),
        }
    }

    /// It states a ceiling below its amount.
    fn over_by(excess: u128) -> Self {
        let mut forgery = Self::unchecked(CEILING + excess, CEILING + excess);
        let ceiling: Vec<Val> = limbs(&CEILING.to_le_bytes()).collect();
        forgery.given[public::CEILING].copy_from_slice(&ceiling);
        forgery
    }

    /// Changes one input of a permutation, and hashes on from there as the sponge would.
    fn rehash(&mut self, columns: Range<usize>, input: usize, by: Val) {
        let mut state = *ends(&self.row[columns.clone()]).0;
        state[input] += by;
        self.row[columns.clone()].copy_from_slice(&permutation(&state, &[]));
        if columns == FIRST {
            let (block, capacity) = (ends(&self.row[SECOND]).0, ends(&self.row[FIRST]).1);
            let second = permutation(&block[..RATE], &capacity[RATE..]);
            self.row[SECOND].copy_from_slice(&second);
        }
        self.state_its_digests();
    }

    fn state_its_digests(&mut self) {
        for (columns, place) in [(FIRST, public::NULLIFIER), (SECOND, public::COMMITMENT)] {
            self.given[place].copy_from_slice(&ends(&self.row[columns]).1[..DIGEST]);
        }
    }

    fn breaking(constraint: Constraint) -> Self {
        let unit = |limb: usize| 1 << (limb * LIMB_BITS);
        // As this bit of its limb, it is worth -1.
        let minus_one = |bit: usize| -Val::from_u32(1 << (bit % LIMB_BITS)).inverse();
        let mut it = Self::unchecked(CEILING, CEILING);
        match constraint {
            // A digest that is the hash of nothing known.
            Permutation(number) => {
                it.row[[FIRST, SECOND][number].end - WIDTH] += Val::ONE;
                it.state_its_digests();
            }
            // A second nullifier for the same payer and nonce.
            Tag(at) => it.rehash(FIRST, at, Val::ONE),
            Start(at) => it.rehash(FIRST, RATE + at, Val::ONE),
            // A commitment that is not to the nullifier's payer and nonce.
            Chain(at) => it.rehash(SECOND, RATE + at, Val::ONE),
            Nullifier(at) => it.given[public::NULLIFIER][at] += Val::ONE,
            Commitment(at) => it.given[public::COMMITMENT][at] += Val::ONE,
            Instrument(at) => it.given[public::INSTRUMENT][at] += Val::ONE,
            // It commits to more than it compares.
            Amount(limb) => it.rehash(SECOND, limb, Val::ONE),
            // A limb of -1, which leaves room under any ceiling.
            AmountBit(bit) => {
                let limb = bit / LIMB_BITS;
                it = Self::unchecked(0, CEILING + unit(limb));
                it.given[public::CEILING][limb] -= Val::ONE;
                it.row[AMOUNT_BITS][bit] = minus_one(bit);
                it.row[INVERSE] = minus_one(bit).inverse();
                it.rehash(SECOND, limb, Val::NEG_ONE);
            }
            // Over the ceiling, with a negative slack.
            SlackBit(bit) => {
                it = Self::over_by(unit(bit / LIMB_BITS));
                it.row[SLACK_BITS][bit] = minus_one(bit);
            }
            // Over by the modulus, 127 * 2^24 + 1, so that the sum wraps around the field.
            CarryBit(limb) => {
                it = Self::over_by(u128::from(Val::ORDER_U32) * unit(limb));
                it.row[CARRIES][limb] = -Val::from_u32(127);
            }
            Sum(limb) => it = Self::over_by(unit(limb)),
            NotZero => it = Self::unchecked(0, CEILING),
        }
        it
    }

    fn satisfies(&self, circuit: &Circuit) -> bool {
        let trace = RowMajorMatrix::new(self.row.clone(), COLUMNS);
        check_all_constraints(circuit, &trace, &self.given, None).failures.is_empty()
    }

    fn proven_and_verified(&self, circuit: &Circuit) -> Result<(), Error> {
        let proof = prove_row(circuit, &self.row, &self.given).expect("it proves any trace");
        verify_values(circuit, &self.given, &proof)
    }
}

fn constraints() -> Vec<Constraint> {
    let honest = Forgery::unchecked(1, 1);
    let ours = zeros(&honest.row, &honest.given).into_iter().map(|(name, _)| name);
    [Permutation(0), Permutation(1)].into_iter().chain(ours).collect()
}

#[test]
fn each_constraint_alone_stops_its_forgery() {
    assert_eq!(constraints().len(), 321);
    for constraint in constraints() {
        let (forgery, without) = (Forgery::breaking(constraint), Some(constraint));
        assert!(!forgery.satisfies(&Circuit::default()), "{constraint:?} stops nothing");
        assert!(forgery.satisfies(&Circuit { without }), "{constraint:?} is not alone");
    }
}

#[test]
fn a_forgery_of_each_kind_is_proven_and_verifies_only_without_its_constraint() {
    let mut kinds = constraints();
    kinds.dedup_by_key(|each| discriminant(each));
    for constraint in kinds.into_iter().chain([Permutation(1)]) {
        let (forgery, without) = (Forgery::breaking(constraint), Some(constraint));
        let outcomes =
            [None, without].map(|without| forgery.proven_and_verified(&Circuit { without }));
        assert_eq!(outcomes, [Err(Error::DoesNotHold), Ok(())], "{constraint:?}");
    }
}

#[test]
fn a_sum_that_wraps_around_2_to_the_128_does_not_verify() {
    for (amount, ceiling) in [(CEILING + 1, CEILING), (u128::MAX, 0)] {
        let outcome = Forgery::unchecked(amount, ceiling).proven_and_verified(&Circuit::default());
        assert_eq!(outcome, Err(Error::DoesNotHold));
    }
}

#[test]
fn an_honest_row_satisfies_them_all_across_every_carry() {
    let edges = (0..128).step_by(8).flat_map(|bit| [1 << bit, (2 << bit) - 1]).chain([u128::MAX]);
    for ceiling in edges.clone() {
        for amount in edges.clone() {
            let holds = Forgery::unchecked(amount, ceiling).satisfies(&Circuit::default());
            assert_eq!(holds, amount <= ceiling, "{amount} under {ceiling}");
        }
    }
}
