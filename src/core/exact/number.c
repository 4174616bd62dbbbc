/*
 * number.c
 *	  Arithmetic on numbers that are large or have different exponents.
 *
 * Operands are spread out into scratch magnitudes, which last for the session,
 * so that no operation leaves garbage behind.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"

#include "core/exact/number.h"

#define LIMB_BITS 32
#define DIGITS_A_LIMB 9
#define DECIMAL_LIMB 1000000000

/* Beyond the square of the smallest numeric; a larger one is damage. */
#define MAX_EXPONENT 40000

/* The header of a number that is no plain integer; the rest is its length. */
#define HEADER_LONG 1
#define HEADER_BINARY 2
#define HEADER_NEGATIVE 4
#define HEADER_LENGTH_SHIFT 3

typedef struct Magnitude
{
	int count; /* the last limb is not zero */
	int room;
	uint32 *limbs;
} Magnitude;

static Magnitude left;
static Magnitude right;
static Magnitude result;

static void
reserve(Magnitude *m, int count)
{
	int room = 2 * count + 16;

	if (count <= m->room)
		return;
	m->limbs =
		m->limbs ? repalloc(m->limbs, room * sizeof(uint32))
				 : MemoryContextAlloc(TopMemoryContext, room * sizeof(uint32));
	m->room = room;
}

static void
trim(Magnitude *m)
{
	while (m->count > 0 && m->limbs[m->count - 1] == 0)
		m->count--;
}

static uint128
absolute(int128 integer)
{
	return integer < 0 ? -(uint128) integer : (uint128) integer;
}

static int
bit_length(int128 integer)
{
	uint128 bits = absolute(integer);

	if (bits >> 64)
		return 65 + pg_leftmost_one_pos64((uint64) (bits >> 64));
	return bits ? 1 + pg_leftmost_one_pos64((uint64) bits) : 0;
}

static void
load(Magnitude *m, const Exact *number)
{
	reserve(m, Max(number->nlimbs, 4));
	m->count = number->nlimbs;
	if (number->nlimbs > 0)
		memcpy(m->limbs, number->limbs, m->count * sizeof(uint32));
	else
		for (uint128 rest = absolute(number->small); rest; rest >>= LIMB_BITS)
			m->limbs[m->count++] = (uint32) rest;
}

static void
set_limbs(Exact *to, const uint32 *limbs, int count)
{
	if (count > to->room)
	{
		Size size = (count + 4) * sizeof(uint32);

		to->limbs = to->limbs ? repalloc(to->limbs, size) : palloc(size);
		to->room = count + 4;
	}
	memmove(to->limbs, limbs, count * sizeof(uint32));
	to->nlimbs = count;
}

/* Set a number's integer, and leave its exponent to the caller. */
static void
store(Exact *to, Magnitude *m, int sign)
{
	uint128 small = 0;

	trim(m);
	if (m->count > 4 ||
		(m->count == 4 && m->limbs[3] >> (EXACT_SMALL_BITS - 3 * LIMB_BITS)))
	{
		set_limbs(to, m->limbs, m->count);
		to->small = sign;
		return;
	}
	for (int i = m->count - 1; i >= 0; i--)
		small = small << LIMB_BITS | m->limbs[i];
	to->small = sign * (int128) small;
	to->nlimbs = 0;
}

static void
multiply_and_add(Magnitude *m, uint32 factor, uint32 addend)
{
	uint64 carry = addend;

	reserve(m, m->count + 1);
	for (int i = 0; i < m->count; i++, carry >>= LIMB_BITS)
	{
		carry += (uint64) m->limbs[i] * factor;
		m->limbs[i] = (uint32) carry;
	}
	if (carry)
		m->limbs[m->count++] = (uint32) carry;
}

static uint32
power_of_ten(int digits)
{
	uint32 power = 1;

	while (digits-- > 0)
		power *= 10;
	return power;
}

/* Multiply by a power of the base. */
static void
scale_up(Magnitude *m, bool binary, int power)
{
	int whole = power / LIMB_BITS;

	if (power == 0 || m->count == 0)
		return;
	if (!binary)
	{
		for (; power > 0; power -= DIGITS_A_LIMB)
			multiply_and_add(m, power_of_ten(Min(power, DIGITS_A_LIMB)), 0);
		return;
	}
	multiply_and_add(m, (uint32) 1 << power % LIMB_BITS, 0);
	reserve(m, m->count + whole);
	memmove(m->limbs + whole, m->limbs, m->count * sizeof(uint32));
	memset(m->limbs, 0, whole * sizeof(uint32));
	m->count += whole;
}

static int
compare_magnitudes(const Magnitude *a, const Magnitude *b)
{
	if (a->count != b->count)
		return a->count < b->count ? -1 : 1;
	for (int i = a->count - 1; i >= 0; i--)
		if (a->limbs[i] != b->limbs[i])
			return a->limbs[i] < b->limbs[i] ? -1 : 1;
	return 0;
}

/* Add b to a, which is not the smaller, or subtract it. */
static void
combine_magnitudes(Magnitude *a, const Magnitude *b, int sign)
{
	int64 carry = 0;

	reserve(a, a->count + 1);
	a->limbs[a->count++] = 0;
	for (int i = 0; i < a->count; i++, carry >>= LIMB_BITS)
	{
		carry += a->limbs[i] + (i < b->count ? sign * (int64) b->limbs[i] : 0);
		a->limbs[i] = (uint32) carry;
	}
}

/* Load two numbers into left and right, at the lesser of their exponents. */
static void
load_aligned(const Exact *a, const Exact *b)
{
	int exponent = Min(a->exponent, b->exponent);
	bool binary = a->binary || b->binary;

	load(&left, a);
	load(&right, b);
	scale_up(&left, binary, a->exponent - exponent);
	scale_up(&right, binary, b->exponent - exponent);
}

/* The integer of a small number at a lower exponent, if that is small too */
static bool
small_at(const Exact *number, int exponent, bool binary, int128 *integer)
{
	int power = number->exponent - exponent;

	if (number->nlimbs > 0 ||
		bit_length(number->small) + (binary ? 1 : 4) * power >=
			EXACT_SMALL_BITS)
		return false;
	*integer = number->small;
	if (binary)
		*integer *= (int128) 1 << power;
	else
		while (power-- > 0)
			*integer *= 10;
	return true;
}

/* The slow part of exact_copy: the limbs */
void
exact_copy_large(Exact *to, const Exact *from)
{
	set_limbs(to, from->limbs, from->nlimbs);
}

/* The slow part of exact_add */
void
exact_add_unaligned(Exact *to, const Exact *addend, int sign)
{
	int exponent = Min(to->exponent, addend->exponent);
	bool binary = to->binary || addend->binary;
	int own_sign = exact_sign(to);
	int128 a;
	int128 b;

	sign = sign < 0 ? -1 : 1;
	if (addend->small == 0)
		return;
	if (own_sign == 0)
	{
		exact_copy(to, addend);
		to->small *= sign;
		return;
	}

	if (small_at(to, exponent, binary, &a) &&
		small_at(addend, exponent, binary, &b))
		to->small = a + sign * b;
	else
	{
		bool own_is_larger;

		sign *= exact_sign(addend);
		load_aligned(to, addend);
		own_is_larger = compare_magnitudes(&left, &right) >= 0;
		combine_magnitudes(own_is_larger ? &left : &right,
						   own_is_larger ? &right : &left, own_sign * sign);
		store(to, own_is_larger ? &left : &right,
			  own_is_larger ? own_sign : sign);
	}
	to->exponent = exponent;
	to->binary = binary;
}

/* The slow part of exact_compare */
int
exact_compare_unaligned(const Exact *a, const Exact *b)
{
	int exponent = Min(a->exponent, b->exponent);
	bool binary = a->binary || b->binary;
	int128 x;
	int128 y;

	if (exact_sign(a) != exact_sign(b) || a->small == 0)
		return exact_sign(a) - exact_sign(b);
	if (small_at(a, exponent, binary, &x) && small_at(b, exponent, binary, &y))
		return (x > y) - (x < y);
	load_aligned(a, b);
	return exact_sign(a) * compare_magnitudes(&left, &right);
}

static void
multiply_large(Exact *product, const Exact *a, const Exact *b)
{
	load(&left, a);
	load(&right, b);
	result.count = left.count + right.count;
	reserve(&result, result.count + 1);
	memset(result.limbs, 0, result.count * sizeof(uint32));
	for (int i = 0; i < left.count; i++)
	{
		uint64 carry = 0;

		for (int j = 0; j < right.count; j++, carry >>= LIMB_BITS)
		{
			carry +=
				(uint64) left.limbs[i] * right.limbs[j] + result.limbs[i + j];
			result.limbs[i + j] = (uint32) carry;
		}
		result.limbs[i + right.count] = (uint32) carry;
	}
	store(product, &result, exact_sign(a) * exact_sign(b));
}

/* Multiply two numbers.  The product may be one of them. */
void
exact_multiply(Exact *product, const Exact *a, const Exact *b)
{
	int exponent = a->exponent + b->exponent;
	bool binary = a->binary || b->binary;

	if ((a->nlimbs | b->nlimbs) == 0 &&
		bit_length(a->small) + bit_length(b->small) <= EXACT_SMALL_BITS)
		exact_set(product, a->small * b->small);
	else
		multiply_large(product, a, b);
	product->exponent = exponent;
	product->binary = binary;
}

/* The slow part of exact_add_product */
void
exact_add_any_product(Exact *to, const Exact *a, const Exact *b, int sign)
{
	Exact product = {0};

	exact_multiply(&product, a, b);
	exact_add(to, &product, sign);
	exact_free(&product);
}

/* Read a finite numeric's text.  The exponent keeps its scale. */
void
exact_from_digits(Exact *to, const char *text)
{
	const char *point = strchr(text, '.');
	uint32 pending = 0;
	int npending = 0;

	left.count = 0;
	for (const char *at = text; *at; at++)
	{
		if (*at < '0' || *at > '9')
			continue;
		pending = pending * 10 + (*at - '0');
		if (++npending == DIGITS_A_LIMB)
		{
			multiply_and_add(&left, DECIMAL_LIMB, pending);
			pending = npending = 0;
		}
	}
	multiply_and_add(&left, power_of_ten(npending), pending);
	store(to, &left, text[0] == '-' ? -1 : 1);
	to->exponent = point ? -(int) strlen(point + 1) : 0;
	to->binary = false;
}

/* The magnitude's decimal digits, palloc'd, without regard to the exponent */
char *
exact_integer_digits(const Exact *number)
{
	int size = (Max(number->nlimbs, 4) + 1) * (DIGITS_A_LIMB + 2);
	char *text = palloc(size);
	char *at = text + size;

	*--at = '\0';
	load(&left, number);
	do
	{
		uint64 rest = 0;

		CHECK_FOR_INTERRUPTS();
		for (int i = left.count - 1; i >= 0; i--)
		{
			rest = rest << LIMB_BITS | left.limbs[i];
			left.limbs[i] = (uint32) (rest / DECIMAL_LIMB);
			rest %= DECIMAL_LIMB;
		}
		trim(&left);
		for (int i = 0; i < DIGITS_A_LIMB; i++, rest /= 10)
			*--at = (char) ('0' + rest % 10);
	} while (left.count > 0);
	return memmove(text, at, text + size - at);
}

/* The magnitude of a binary number is nearly the result times 2^exponent. */
double
exact_estimate(const Exact *number, int *exponent)
{
	uint128 top = 0;
	int lowest;

	load(&left, number);
	lowest = Max(left.count - 3, 0);
	for (int i = left.count - 1; i >= lowest; i--)
		top = top << LIMB_BITS | left.limbs[i];
	*exponent = number->exponent + lowest * LIMB_BITS;
	return (double) top;
}

/* The slow part of exact_write: a header, the exponent and the magnitude */
void
exact_write_long(StringInfo to, const Exact *number)
{
	int length = 0;
	char *at;

	load(&left, number);
	if (left.count > 0)
		length = 4 * (left.count - 1) + 1 +
				 pg_leftmost_one_pos32(left.limbs[left.count - 1]) / 8;
	put_unsigned(to, HEADER_LONG | (number->binary ? HEADER_BINARY : 0) |
						 (number->small < 0 ? HEADER_NEGATIVE : 0) |
						 length << HEADER_LENGTH_SHIFT);
	put_signed(to, number->exponent);
	at = put_room(to, length);
	for (int i = 0; i < length; i++)
		at[i] = (char) (left.limbs[i / 4] >> 8 * (i % 4));
	to->len += length;
}

/* The slow part of exact_read, which has read the header */
void
exact_read_long(Reader *reader, uint64 header, Exact *number)
{
	int64 exponent = get_signed(reader);
	Bytes bytes = get_bytes(reader, header >> HEADER_LENGTH_SHIFT);

	if (exponent < -MAX_EXPONENT ||
		exponent > (header & HEADER_BINARY ? MAX_EXPONENT : 0))
		reader_fail(reader);
	if (likely(bytes.length <= (int) sizeof(uint64)))
	{
		uint64 small = 0;

		for (int i = 0; i < bytes.length; i++)
			small |= (uint64) (uint8) bytes.data[i] << 8 * i;
		exact_set(number, header & HEADER_NEGATIVE ? -(int128) small : small);
	}
	else
	{
		left.count = (bytes.length + 3) / 4;
		reserve(&left, left.count + 1);
		memset(left.limbs, 0, left.count * sizeof(uint32));
		for (int i = 0; i < bytes.length; i++)
			left.limbs[i / 4] |= (uint32) (uint8) bytes.data[i] << 8 * (i % 4);
		store(number, &left, header & HEADER_NEGATIVE ? -1 : 1);
	}
	number->exponent = (int32) exponent;
	number->binary = (header & HEADER_BINARY) != 0;
}
