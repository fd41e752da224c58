//! The constraints, and the row that satisfies them.
//!
//! One row holds the whole statement, and no constraint looks at another. The trace repeats the
//! row only because hiding needs a height.

use std::borrow::Borrow;
use std::ops::Range;

use p3_air::{Air, AirBuilder, BaseAir, WindowAccess};
use p3_field::{Field, PrimeCharacteristicRing};
use p3_koala_bear::{
    GenericPoseidon2LinearLayersKoalaBear as Layers, KOALABEAR_POSEIDON2_HALF_FULL_ROUNDS as HALF,
    KOALABEAR_POSEIDON2_PARTIAL_ROUNDS_32 as PARTIAL, KOALABEAR_POSEIDON2_RC_32_EXTERNAL_FINAL,
    KOALABEAR_POSEIDON2_RC_32_EXTERNAL_INITIAL, KOALABEAR_POSEIDON2_RC_32_INTERNAL,
};
use p3_poseidon2_air::{
    Poseidon2Air, Poseidon2Cols, RoundConstants, generate_trace_rows, num_cols,
};
use p3_uni_stark::SubAirBuilder;

use crate::statement::{
    AMOUNT_LIMBS, DIGEST, INSTRUMENT_IN_BLOCK, LIMB_BITS, Opening, RATE, Statement, TAG, Val,
    WIDTH, limbs, public,
};

type Permutation = Poseidon2Air<Val, Layers, WIDTH, 3, 0, HALF, PARTIAL>;

const PERMUTATION_COLUMNS: usize = num_cols::<WIDTH, 3, 0, HALF, PARTIAL>();
const CONSTANTS: RoundConstants<Val, WIDTH, HALF, PARTIAL> = RoundConstants::new(
    KOALABEAR_POSEIDON2_RC_32_EXTERNAL_INITIAL,
    KOALABEAR_POSEIDON2_RC_32_INTERNAL,
    KOALABEAR_POSEIDON2_RC_32_EXTERNAL_FINAL,
);

const fn after(previous: Range<usize>, count: usize) -> Range<usize> {
    previous.end..previous.end + count
}

pub const FIRST: Range<usize> = 0..PERMUTATION_COLUMNS;
pub const SECOND: Range<usize> = after(FIRST, PERMUTATION_COLUMNS);
pub const AMOUNT_BITS: Range<usize> = after(SECOND, 128);
/// Of the ceiling less the amount.
pub const SLACK_BITS: Range<usize> = after(AMOUNT_BITS, 128);
pub const CARRIES: Range<usize> = after(SLACK_BITS, AMOUNT_LIMBS - 1);
/// Of how many of the amount's bits are set.
pub const INVERSE: usize = CARRIES.end;
pub const COLUMNS: usize = INVERSE + 1;

/// Each holds one bit, limb, word or permutation, by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Constraint {
    /// Plonky3's own constraints: the output is Poseidon2 of the input.
    Permutation(usize),
    Tag(usize),
    /// The sponge starts from zero.
    Start(usize),
    /// The second block goes on from the first, so both digests are of one payer and nonce.
    Chain(usize),
    Nullifier(usize),
    Commitment(usize),
    Instrument(usize),
    /// The amount that is hashed is the one whose bits are compared.
    Amount(usize),
    AmountBit(usize),
    SlackBit(usize),
    CarryBit(usize),
    /// Amount + slack = ceiling, with no carry out of the last limb.
    Sum(usize),
    NotZero,
}

#[derive(Default)]
pub struct Circuit {
    /// Lets a test show what this constraint is for.
    #[cfg(test)]
    pub without: Option<Constraint>,
}

impl Circuit {
    fn has(&self, _constraint: Constraint) -> bool {
        #[cfg(test)]
        return self.without != Some(_constraint);
        #[cfg(not(test))]
        true
    }
}

impl BaseAir<Val> for Circuit {
    fn width(&self) -> usize {
        COLUMNS
    }

    fn num_public_values(&self) -> usize {
        public::COMMITMENT.end
    }

    fn main_next_row_columns(&self) -> Vec<usize> {
        vec![]
    }
}

impl<AB: AirBuilder<F = Val>> Air<AB> for Circuit {
    fn eval(&self, builder: &mut AB) {
        for (number, columns) in [FIRST, SECOND].into_iter().enumerate() {
            if self.has(Constraint::Permutation(number)) {
                let mut part = SubAirBuilder::<AB, Permutation, AB::Var>::new(builder, columns);
                Permutation::new(CONSTANTS).eval(&mut part);
            }
        }
        let main = builder.main();
        let row: Vec<AB::Expr> = main.current_slice().iter().map(|&v| v.into()).collect();
        let given: Vec<AB::Expr> = builder.public_values().iter().map(|&v| v.into()).collect();
        for (constraint, zero) in zeros(&row, &given) {
            if self.has(constraint) {
                builder.assert_zero(zero);
            }
        }
    }
}

/// Every constraint of ours, as what must be zero.
pub fn zeros<E>(row: &[E], given: &[E]) -> Vec<(Constraint, E)>
where
    E: PrimeCharacteristicRing + From<Val>,
{
    use Constraint::*;

    let mut zeros = Vec::new();
    let mut equal = |name: fn(usize) -> Constraint, left: &[E], right: &[E]| {
        assert_eq!(left.len(), right.len());
        let differences = left.iter().zip(right).map(|(a, b)| a.clone() - b.clone());
        zeros.extend((0..).map(name).zip(differences));
    };

    let ((block1, digest1), (block2, digest2)) = (ends(&row[FIRST]), ends(&row[SECOND]));
    let tag: Vec<E> = limbs(TAG).map(E::from).collect();
    equal(Tag, &block1[..tag.len()], &tag);
    equal(Start, &block1[RATE..], &[E::ZERO; WIDTH - RATE]);
    equal(Chain, &block2[RATE..], &digest1[RATE..]);
    equal(Nullifier, &digest1[..DIGEST], &given[public::NULLIFIER]);
    equal(Commitment, &digest2[..DIGEST], &given[public::COMMITMENT]);
    equal(Instrument, &block2[INSTRUMENT_IN_BLOCK], &given[public::INSTRUMENT]);

    let (amount, slack) = (packed(&row[AMOUNT_BITS]), packed(&row[SLACK_BITS]));
    equal(Amount, &block2[..AMOUNT_LIMBS], &amount);
    let squares = |bits: &[E]| bits.iter().map(E::square).collect::<Vec<_>>();
    equal(AmountBit, &squares(&row[AMOUNT_BITS]), &row[AMOUNT_BITS]);
    equal(SlackBit, &squares(&row[SLACK_BITS]), &row[SLACK_BITS]);
    equal(CarryBit, &squares(&row[CARRIES]), &row[CARRIES]);

    // Every term is now below 2^25, so these hold as integers, and not only in the field.
    let carries = [&[E::ZERO], &row[CARRIES], &[E::ZERO]].concat();
    let sums: Vec<E> = (0..AMOUNT_LIMBS)
        .map(|at| {
            let carried_out = carries[at + 1].mul_2exp_u64(LIMB_BITS as u64);
            amount[at].clone() + slack[at].clone() + carries[at].clone() - carried_out
        })
        .collect();
    equal(Sum, &sums, &given[public::CEILING]);

    let ones: E = row[AMOUNT_BITS].iter().cloned().sum();
    equal(|_| NotZero, &[ones * row[INVERSE].clone()], &[E::ONE]);
    zeros
}

/// A permutation's input and its output.
pub fn ends<T>(columns: &[T]) -> (&[T; WIDTH], &[T; WIDTH]) {
    let named: &Poseidon2Cols<T, WIDTH, 3, 0, HALF, PARTIAL> = columns.borrow();
    (&named.inputs, &named.ending_full_rounds[HALF - 1].post)
}

fn packed<E: PrimeCharacteristicRing>(bits: &[E]) -> Vec<E> {
    let value = |limb: &[E]| limb.iter().rfold(E::ZERO, |sum, bit| sum.double() + bit.clone());
    bits.chunks(LIMB_BITS).map(value).collect()
}

/// It checks nothing: for an amount out of bounds, the row fails a constraint.
pub fn row_for(opening: &Opening, statement: &Statement) -> Vec<Val> {
    let [block1, block2] = opening.blocks(&statement.instrument);
    let mut row = permutation(&block1, &[Val::ZERO; WIDTH - RATE]);
    row.extend(permutation(&block2, &ends(&row).1[RATE..]));

    let (amount, slack) = (opening.amount, statement.ceiling.wrapping_sub(opening.amount));
    let bit = |value: u128, at: usize| Val::from_bool(value >> at & 1 == 1);
    for value in [amount, slack] {
        row.extend((0..128).map(|at| bit(value, at)));
    }
    let carried_in = amount ^ slack ^ statement.ceiling;
    row.extend((1..AMOUNT_LIMBS).map(|limb| bit(carried_in, limb * LIMB_BITS)));
    row.push(Val::from_u32(amount.count_ones()).try_inverse().unwrap_or_default());
    row
}

/// The columns of one permutation.
pub fn permutation(block: &[Val], capacity: &[Val]) -> Vec<Val> {
    let state = [block, capacity].concat();
    let input = state.try_into().expect("a block and a capacity are one state");
    generate_trace_rows::<Val, Layers, WIDTH, 3, 0, HALF, PARTIAL>(vec![input], &CONSTANTS, 0)
        .values
}
