/*
 * census.c
 *	  The groups that have visible rows, in their order.
 *
 * There may be more of them than fit in memory.  So each run's count for a
 * group, and each correction, goes into a sort, and is added up on the way out.
 */
#include "postgres.h"

#include "sbtree/source.h"

static void
count_rows(Bytes group, int64 rows, void *argument)
{
	Census *census = argument;

	events_add(census->counts,
			   make_series(&census->series, group, CLASS_PROPER), (Point){0},
			   (Bytes){(char *) &rows, sizeof(rows)});
}

static void
count_row(const Entry *entry, int sign, void *argument)
{
	count_rows(entry->group, sign, argument);
}

static void
census_rewind(Census *census)
{
	events_rewind(census->counts);
	census->next = events_next(census->counts);
}

/* Add up the next spelling's counts, and leave its series in the census. */
static int64
take_spelling(Census *census)
{
	int64 total = 0;

	set_bytes(&census->series, census->next->series);
	do
	{
		int64 rows;

		memcpy(&rows, census->next->payload.data, sizeof(rows));
		total += rows;
		census->next = events_next(census->counts);
	} while (census->next &&
			 bytes_equal(census->next->series, bytes_of(&census->series)));
	return total;
}

static bool
next_is_twin(const Census *census)
{
	return census->next &&
		   group_compare(census->sb, series_group(census->next->series),
						 series_group(bytes_of(&census->series))) == 0;
}

Census *
census_take(const Source *source, const PeriodSearch *time, int kilobytes)
{
	Census *census = palloc0(sizeof(Census));

	census->sb = source->sb;
	census->counts = events_begin(kilobytes, series_order, source->sb);
	initStringInfo(&census->series);
	answer_count_groups(source->cut,
						&(Visit){time, source->keys, count_row, census},
						count_rows);

	for (census_rewind(census); census->next;)
	{
		census->nvisible += take_spelling(census) > 0;
		census->has_twins |= next_is_twin(census);
	}
	census_rewind(census);
	return census;
}

/* Give the next group, spelled as one of its visible rows has it. */
bool
census_next(Census *census, StringInfo group)
{
	while (census->next)
		if (take_spelling(census) > 0)
		{
			set_bytes(group, series_group(bytes_of(&census->series)));
			while (census->has_twins && next_is_twin(census))
				take_spelling(census);
			return true;
		}
	return false;
}

void
census_end(Census *census)
{
	events_end(census->counts);
}
