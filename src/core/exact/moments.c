/*
 * moments.c
 *	  The parts of the work on moments that are not inline.
 */
#include "postgres.h"

#include "core/exact/moments.h"

#define MAX_SCALE 16383

/* The slow part of moments_tally */
void
moments_add_tally(Moments *moments, int64 mark, int64 count)
{
	int at = 0;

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

/* The last part of stored moments */
void
moments_write_tallies(StringInfo to, const Moments *moments)
{
	put_unsigned(to, moments->ntallies);
	for (int i = 0; i < moments->ntallies; i++)
	{
		put_signed(to, moments->tallies[i].mark);
		put_unsigned(to, moments->tallies[i].count);
	}
}

/* Add the tallies that moments_write_tallies stored. */
void
moments_read_tallies(Reader *reader, Moments *moments)
{
	for (uint64 left = get_unsigned(reader); left > 0; left--)
	{
		int64 mark = get_signed(reader);

		if (mark < -VALUE_MINUS_ZERO || mark > MAX_SCALE)
			reader_fail(reader);
		moments_tally(moments, mark, (int64) get_unsigned(reader));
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

		moments_tally(moments, mark, get_signed(reader));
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
