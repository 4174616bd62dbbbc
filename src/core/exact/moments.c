/*
 * moments.c
 *	  Adding, subtracting and storing moments.
 */
#include "postgres.h"

#include "core/exact/moments.h"

/* The first byte of stored moments says which parts follow. */
#define HAS_COUNT 0x01	 /* else it is the number of rows */
#define HAS_SQUARES 0x02 /* else the sum is of one value at most */
#define HAS_TALLIES 0x04 /* else all values have the scale of the sum */

#define MAX_SCALE 16383

/* Empty the moments, and keep their memory. */
void
moments_clear(Moments *moments)
{
	moments->count = 0;
	moments->ntallies = 0;
	exact_set(&moments->sum, 0);
	exact_set(&moments->squares, 0);
}

static void
add_tally(Moments *moments, int64 mark, int64 count)
{
	int at = 0;

	if (mark == 0 || count == 0)
		return;
	while (at < moments->ntallies && moments->tallies[at].mark != mark)
		at++;
	if (at == moments->ntallies)
	{
		if (at == moments->room)
		{
			Size size = (2 * at + 1) * sizeof(Tally);

			moments->tallies =
				at ? repalloc(moments->tallies, size) : palloc(size);
			moments->room = 2 * at + 1;
		}
		moments->tallies[moments->ntallies++] = (Tally){mark, 0};
	}
	moments->tallies[at].count += count;
	if (moments->tallies[at].count == 0)
		moments->tallies[at] = moments->tallies[--moments->ntallies];
}

static inline int
scale_of(const Exact *number)
{
	return number->binary ? 0 : -number->exponent;
}

/* Add a value with sign 1, or remove it with -1.  NULL is ignored. */
void
moments_add_value(Moments *moments, const Value *value, int sign)
{
	if (value->kind == VALUE_NULL)
		return;
	moments->count += sign;
	if (value->kind != VALUE_FINITE)
	{
		add_tally(moments, -(int) value->kind, sign);
		return;
	}
	add_tally(moments, scale_of(&value->number), sign);
	exact_add(&moments->sum, &value->number, sign);
	if (moments->with_squares)
		exact_add_product(&moments->squares, &value->number, &value->number,
						  sign);
}

/* Add another set's moments with sign 1, or remove them with -1. */
void
moments_add(Moments *moments, const Moments *other, int sign)
{
	moments->count += sign * other->count;
	exact_add(&moments->sum, &other->sum, sign);
	if (moments->with_squares)
		exact_add(&moments->squares, &other->squares, sign);
	for (int i = 0; i < other->ntallies; i++)
		add_tally(moments, other->tallies[i].mark,
				  sign * other->tallies[i].count);
}

static bool
tallies_follow_from_sum(const Moments *moments)
{
	int scale = scale_of(&moments->sum);

	if (moments->ntallies == 0)
		return scale == 0 || moments->count == 0;
	return moments->ntallies == 1 && moments->tallies[0].mark == scale &&
		   moments->tallies[0].count == moments->count;
}

/* Store the moments of so many rows.  Their squares must have been kept. */
void
moments_write(StringInfo to, const Moments *moments, int64 rows)
{
	int parts = (moments->count != rows ? HAS_COUNT : 0) |
				(moments->count > 1 ? HAS_SQUARES : 0) |
				(tallies_follow_from_sum(moments) ? 0 : HAS_TALLIES);

	Assert(moments->with_squares);
	put_byte(to, parts);
	if (parts & HAS_COUNT)
		put_unsigned(to, moments->count);
	exact_write(to, &moments->sum);
	if (parts & HAS_SQUARES)
		exact_write(to, &moments->squares);
	if (!(parts & HAS_TALLIES))
		return;
	put_unsigned(to, moments->ntallies);
	for (int i = 0; i < moments->ntallies; i++)
	{
		put_signed(to, moments->tallies[i].mark);
		put_unsigned(to, moments->tallies[i].count);
	}
}

/* Read what moments_write stored for so many rows. */
void
moments_read(Reader *reader, Moments *moments, int64 rows)
{
	uint8 parts = get_byte(reader);

	moments->ntallies = 0;
	moments->count = parts & HAS_COUNT ? (int64) get_unsigned(reader) : rows;
	exact_read(reader, &moments->sum);
	if (parts & HAS_SQUARES)
		exact_read(reader, &moments->squares);
	else if (moments->with_squares)
		exact_multiply(&moments->squares, &moments->sum, &moments->sum);

	if (!(parts & HAS_TALLIES))
	{
		add_tally(moments, scale_of(&moments->sum), moments->count);
		return;
	}
	for (uint64 left = get_unsigned(reader); left > 0; left--)
	{
		int64 mark = get_signed(reader);

		if (mark < -VALUE_MINUS_ZERO || mark > MAX_SCALE)
			reader_fail(reader);
		add_tally(moments, mark, (int64) get_unsigned(reader));
	}
}

/*
 * Store moments for a temporary file.  Unlike moments_write this takes any,
 * even those of more values removed than added.
 */
void
moments_write_part(StringInfo to, const Moments *part)
{
	put_signed(to, part->count);
	exact_write(to, &part->sum);
	if (part->with_squares)
		exact_write(to, &part->squares);
	put_unsigned(to, part->ntallies);
	for (int i = 0; i < part->ntallies; i++)
	{
		put_signed(to, part->tallies[i].mark);
		put_signed(to, part->tallies[i].count);
	}
}

/* Add what moments_write_part stored.  Both keep squares, or neither does. */
void
moments_add_part(Moments *moments, Reader *reader)
{
	Exact number = {0};

	moments->count += get_signed(reader);
	exact_read(reader, &number);
	exact_add(&moments->sum, &number, 1);
	if (moments->with_squares)
	{
		exact_read(reader, &number);
		exact_add(&moments->squares, &number, 1);
	}
	for (uint64 left = get_unsigned(reader); left > 0; left--)
	{
		int64 mark = get_signed(reader);

		add_tally(moments, mark, get_signed(reader));
	}
	exact_free(&number);
}

/* The greatest scale among the values, which is that of their sum in SQL */
int
moments_scale(const Moments *moments)
{
	int64 scale = 0;

	for (int i = 0; i < moments->ntallies; i++)
		scale = Max(scale, moments->tallies[i].mark);
	return (int) scale;
}

/* How many values are of a kind, which is neither NULL nor finite */
int64
moments_count_kind(const Moments *moments, ValueKind kind)
{
	Assert(kind != VALUE_NULL && kind != VALUE_FINITE);
	for (int i = 0; i < moments->ntallies; i++)
		if (moments->tallies[i].mark == -(int) kind)
			return moments->tallies[i].count;
	return 0;
}

/* Whether the sum is finite, infinite or not a number */
ValueKind
moments_sum_kind(const Moments *moments)
{
	bool high = moments_count_kind(moments, VALUE_INFINITY) != 0;
	bool low = moments_count_kind(moments, VALUE_MINUS_INFINITY) != 0;

	if ((high && low) || moments_count_kind(moments, VALUE_NAN) != 0)
		return VALUE_NAN;
	return high ? VALUE_INFINITY : low ? VALUE_MINUS_INFINITY : VALUE_FINITE;
}
