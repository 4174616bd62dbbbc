/*
 * answerset.c
 *	  The answers to one question, for any number of the index's groups.
 *
 * They are found by hashing while they fit in memory.  When they don't, their
 * partial totals go through a sort; see grouptotals.c.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "core/sort/sort.h"
#include "sbtree/scan/answerset.h"
#include "sbtree/tree/tree.h"

/* What the set of groups and the list take for each */
#define GROUP_OVERHEAD 128

struct SbAnswers
{
	const SbIndex *sb;
	bool by_bound;
	bool with_squares;
	int nslots;
	int kilobytes; /* for the hash, and again for the sort */

	MemoryContext groups_context;
	ByteSet *groups;
	List *answers;		/* by the number of their group; any more are spare */
	StringInfoData key; /* a group and a bound */
	Size used;
	int position;

	EventSort *sort; /* NULL while all are in memory */
	const Event *next;
	StringInfoData series;
	StringInfoData payload;
	SbAnswer *current; /* the one last returned */
};

static void
forget_groups(SbAnswers *set)
{
	MemoryContext outer = MemoryContextSwitchTo(set->groups_context);

	MemoryContextReset(set->groups_context);
	set->groups = byte_set_create();
	set->used = 0;
	MemoryContextSwitchTo(outer);
}

/*
 * Make an empty set, in the current context.  The other functions must be
 * called in that context too.
 */
SbAnswers *
answers_begin(const SbIndex *sb, const SbQuestion *question)
{
	SbAnswers *set = palloc0(sizeof(SbAnswers));

	set->sb = sb;
	set->by_bound = question->by_bound != BY_NO_BOUND;
	if (set->by_bound)
		initStringInfo(&set->key);
	set->with_squares = question->wants_squares;
	set->nslots = wants_extremes(question) ? count_slots(sb) : 0;
	set->kilobytes = question->kilobytes / 2;
	set->groups_context = AllocSetContextCreate(
		CurrentMemoryContext, "sbtree groups", ALLOCSET_DEFAULT_SIZES);
	forget_groups(set);
	return set;
}

static SbAnswer *
answer_create(const SbAnswers *set)
{
	SbAnswer *answer = palloc0(sizeof(SbAnswer));

	group_totals_init(&answer->sum, set->sb->nvalues, set->with_squares,
					  set->nslots);
	return answer;
}

static void
answer_clear(SbAnswer *answer)
{
	totals_clear(&answer->sum.totals);
	extremes_clear(answer->sum.extremes, answer->sum.nslots);
}

static void
spill_answer(SbAnswers *set, SbAnswer *answer)
{
	set->payload.len = 0;
	group_totals_write(&set->payload, &answer->sum);
	events_add(set->sort,
			   make_series(&set->series, answer->group, CLASS_PROPER),
			   answer->bound, bytes_of(&set->payload));
	answer_clear(answer);
}

/* Move the answers in memory to the sort.  All will then come in order. */
void
answers_spill(SbAnswers *set)
{
	if (set->sort == NULL)
	{
		set->sort = events_begin(set->kilobytes, series_order, set->sb);
		set->current = answer_create(set);
		initStringInfo(&set->series);
		initStringInfo(&set->payload);
	}
	for (int i = 0; i < byte_set_count(set->groups); i++)
		spill_answer(set, list_nth(set->answers, i));
	forget_groups(set);
}

/*
 * The answer for a group and a bound, empty if it is new, to add to until the
 * next call
 */
SbAnswer *
answers_for(SbAnswers *set, Bytes group, Point bound)
{
	SbAnswer *answer;
	int known;
	int number;

	if (set->used > (Size) set->kilobytes * 1024)
		answers_spill(set);
	known = byte_set_count(set->groups);
	if (set->by_bound)
	{
		set_bytes(&set->key, group);
		put_point(&set->key, bound);
	}
	number =
		byte_set_add(set->groups, set->by_bound ? bytes_of(&set->key) : group);
	if (number == list_length(set->answers))
		set->answers = lappend(set->answers, answer_create(set));
	answer = list_nth(set->answers, number);
	if (number == known)
	{
		/* An allocation may take twice what was asked for. */
		answer->group =
			(Bytes){byte_set_get(set->groups, number).data, group.length};
		answer->bound = bound;
		set->used += GROUP_OVERHEAD + 2 * (group.length + sizeof(SbAnswer) +
										   set->sb->nvalues * sizeof(Moments) +
										   set->nslots * sizeof(Value));
	}
	return answer;
}

/* Call after the last is added to, and again to read them once more. */
void
answers_rewind(SbAnswers *set)
{
	set->position = 0;
	if (set->sort == NULL)
		return;
	answers_spill(set);
	events_rewind(set->sort);
	set->next = events_next(set->sort);
}

/* The next answer, good until the next call, or NULL.  It may have no rows. */
const SbAnswer *
answers_next(SbAnswers *set)
{
	if (set->sort == NULL)
		return set->position < byte_set_count(set->groups)
				   ? list_nth(set->answers, set->position++)
				   : NULL;
	if (set->next == NULL)
		return NULL;

	set_bytes(&set->series, set->next->series);
	set->current->group = series_group(bytes_of(&set->series));
	set->current->bound = set->next->point;
	answer_clear(set->current);
	do
	{
		group_totals_add_partial(&set->current->sum, set->next->payload);
		set->next = events_next(set->sort);
	} while (set->next &&
			 point_compare(set->next->point, set->current->bound) == 0 &&
			 bytes_equal(set->next->series, bytes_of(&set->series)));
	return set->current;
}

/* After a spill: is the next group equal to the last, though not identical? */
bool
answers_next_is_equal(const SbAnswers *set)
{
	return set->next && group_compare(set->sb, series_group(set->next->series),
									  set->current->group) == 0;
}

/* Close the file, if there is one.  The memory goes with its context. */
void
answers_end(SbAnswers *set)
{
	if (set->sort)
		events_end(set->sort);
}

/* Forget all answers, to start again. */
void
answers_clear(SbAnswers *set)
{
	for (int i = 0; i < byte_set_count(set->groups); i++)
		answer_clear(list_nth(set->answers, i));
	forget_groups(set);
	answers_end(set);
	set->sort = NULL;
}
