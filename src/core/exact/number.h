/*
 * number.h
 *	  Numbers that never round: an integer of any size times a power of two,
 *	  for floats, or of ten, for everything else.
 *
 * All zero bytes are the number 0.  One that outgrows 128 bits allocates in the
 * current context and keeps that space, so it must be copied with exact_copy,
 * and changed only in a context that lasts as long as it does.
 */
#ifndef MVBT_CORE_EXACT_NUMBER_H
#define MVBT_CORE_EXACT_NUMBER_H

#include "utils/numeric.h"

#include "core/row/row.h"

/* A small number leaves room to add another without overflow. */
#define EXACT_SMALL_BITS 126

typedef struct Exact
{
	int128 small; /* the integer if there are no limbs, else its sign */
	int32 exponent;
	int32 binary; /* a bool, padded to share a word with the exponent */
	int32 nlimbs;
	int32 room;
	uint32 *limbs; /* the magnitude, lowest limb first */
} Exact;

/* number.c */
extern void exact_copy_large(Exact *to, const Exact *from);
extern void exact_add_unaligned(Exact *to, const Exact *addend, int sign);
extern int exact_compare_unaligned(const Exact *a, const Exact *b);
extern void exact_multiply(Exact *product, const Exact *a, const Exact *b);
extern void exact_add_any_product(Exact *to, const Exact *a, const Exact *b,
								  int sign);
extern void exact_from_digits(Exact *to, const char *text);
extern char *exact_integer_digits(const Exact *number);
extern double exact_estimate(const Exact *number, int *exponent);
extern void exact_write_long(StringInfo to, const Exact *number);
extern void exact_read_long(Reader *reader, uint64 header, Exact *number);

/* rounding.c */
extern void exact_from_float(Exact *to, double value);
extern double exact_to_float(const Exact *number, bool single);
extern double exact_quotient(const Exact *dividend, const Exact *divisor,
							 bool root);
extern Numeric exact_to_numeric(const Exact *number, int scale);

static inline void
exact_set(Exact *to, int128 integer)
{
	to->small = integer;
	to->exponent = 0;
	to->binary = false;
	to->nlimbs = 0;
}

/* For a number that will not be used again */
static inline void
exact_free(Exact *number)
{
	if (number->limbs)
		pfree(number->limbs);
}

static inline int
exact_sign(const Exact *number)
{
	return (number->small > 0) - (number->small < 0);
}

static inline void
exact_copy(Exact *to, const Exact *from)
{
	to->small = from->small;
	to->exponent = from->exponent;
	to->binary = from->binary;
	to->nlimbs = 0;
	if (unlikely(from->nlimbs > 0))
		exact_copy_large(to, from);
}

/* Are both small, with one exponent, so that their integers can be added? */
static inline bool
exact_aligned(const Exact *a, const Exact *b)
{
	return (a->nlimbs | b->nlimbs) == 0 && a->exponent == b->exponent &&
		   a->binary == b->binary;
}

static inline bool
fits_bits(int128 integer, int bits)
{
	return (uint128) integer + (((uint128) 1 << bits) - 1) <
		   ((uint128) 2 << bits) - 1;
}

/* Add a number, or with a negative sign subtract it. */
static inline void
exact_add(Exact *to, const Exact *addend, int sign)
{
	int128 sum =
		sign < 0 ? to->small - addend->small : to->small + addend->small;

	if (likely(exact_aligned(to, addend) && fits_bits(sum, EXACT_SMALL_BITS)))
		to->small = sum;
	else
		exact_add_unaligned(to, addend, sign);
}

/* Is its integer one that the processor multiplies at once? */
static inline bool
exact_is_word(const Exact *number)
{
	return number->nlimbs == 0 && number->small == (int64) number->small;
}

/* Add an integer in a number's own units.  Returns false if it's too large. */
static inline bool
exact_add_units(Exact *to, int128 units)
{
	int128 sum = to->small + units;

	if (unlikely(to->nlimbs > 0 || !fits_bits(sum, EXACT_SMALL_BITS)))
		return false;
	to->small = sum;
	return true;
}

/* Add a * b, or with a negative sign subtract it. */
static inline void
exact_add_product(Exact *to, const Exact *a, const Exact *b, int sign)
{
	int128 product = (int128) (int64) a->small * (int64) b->small;

	if (unlikely(!exact_is_word(a) || !exact_is_word(b) ||
				 to->exponent != a->exponent + b->exponent ||
				 to->binary != (a->binary || b->binary) ||
				 !exact_add_units(to, sign < 0 ? -product : product)))
		exact_add_any_product(to, a, b, sign);
}

/* Add a * factor. */
static inline void
exact_add_multiple(Exact *to, const Exact *a, int128 factor)
{
	if (unlikely(
			!exact_is_word(a) || factor != (int64) factor ||
			!exact_aligned(to, a) ||
			!exact_add_units(to, (int128) (int64) a->small * (int64) factor)))
		exact_add_any_product(to, a, &(Exact){.small = factor}, 1);
}

static inline int
exact_compare(const Exact *a, const Exact *b)
{
	if (likely(exact_aligned(a, b)))
		return (a->small > b->small) - (a->small < b->small);
	return exact_compare_unaligned(a, b);
}

/* Store a number.  An even header is a plain integer, and all there is. */
static inline void
exact_write(StringInfo to, const Exact *number)
{
	if (number->nlimbs == 0 && number->exponent == 0 && !number->binary &&
		fits_bits(number->small, 62))
		put_unsigned(to, zigzag((int64) number->small) << 1);
	else
		exact_write_long(to, number);
}

/* Read what exact_write stored. */
static inline void
exact_read(Reader *reader, Exact *number)
{
	uint64 header = get_unsigned(reader);

	if (header & 1)
		exact_read_long(reader, header, number);
	else
		exact_set(number, unzigzag(header >> 1));
}

#endif /* MVBT_CORE_EXACT_NUMBER_H */
