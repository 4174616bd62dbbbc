/*
 * partition.c
 *	  Dealing a table's rows out to a crew, a range of keys to each member.
 */
#include "postgres.h"

#include "core/build/parallel.h"

typedef struct Dealer
{
	ParallelBuild *parallel;
	const RowPartitioner *deal;
	Sample *sample;
	StringInfoData letter;
	int nbounds;
	Row *bounds;
} Dealer;

static bool
form_row(const Dealer *dealer, ItemPointer tid, const Datum *values,
		 const bool *is_null, bool is_alive, Row *row)
{
	MemoryContext old = MemoryContextSwitchTo(dealer->parallel->scratch);
	bool goes_by_key = dealer->deal->form(dealer->deal->argument, tid, values,
										  is_null, is_alive, row);

	MemoryContextSwitchTo(old);
	return goes_by_key;
}

static void
sample_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		   bool is_alive, void *argument)
{
	Dealer *dealer = argument;
	RowSpace space;

	if (form_row(dealer, tid, values, is_null, is_alive, &space.row))
		sample_add(dealer->sample, row_to_message(dealer->deal->type,
												  &space.row, &dealer->letter));
}

static int
compare_letters(Bytes a, Bytes b, const void *argument)
{
	const RowType *type = argument;
	RowSpace x;
	RowSpace y;

	row_from_message(type, a, &x.row);
	row_from_message(type, b, &y.row);
	return row_compare(type, type->nsort, &x.row, &y.row);
}

static void
choose_bounds(Dealer *dealer)
{
	const RowType *type = dealer->deal->type;
	Bytes *bounds;

	initStringInfo(&dealer->letter);
	dealer->sample = sample_begin(dealer->parallel);
	sample_table(dealer->sample, sample_row, dealer);
	dealer->nbounds =
		sample_divide(dealer->sample, compare_letters, type, &bounds);
	dealer->bounds = palloc(dealer->nbounds * row_size(type));
	for (int i = 0; i < dealer->nbounds; i++)
		row_from_message(type, bounds[i], row_at(type, dealer->bounds, i));
}

static int
member_for(const Dealer *dealer, const Row *row)
{
	const RowType *type = dealer->deal->type;
	int low = 0;
	int high = dealer->nbounds;

	while (low < high)
	{
		int middle = (low + high) / 2;

		if (row_compare(type, type->nsort, row,
						row_at(type, dealer->bounds, middle)) > 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static void
deal_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		 bool is_alive, void *argument)
{
	const Dealer *dealer = argument;
	const RowPartitioner *deal = dealer->deal;
	RowSpace space;
	int to = form_row(dealer, tid, values, is_null, is_alive, &space.row)
				 ? member_for(dealer, &space.row)
				 : BUILD_LEADER;

	if (to == dealer->parallel->participant)
		deal->take(deal->argument, &space.row);
	else
		exchange_send_row(dealer->parallel, to, deal->type, &space.row);
}

/* Scan the table.  Each member takes the rows of its range, in no order. */
void
partition_rows(ParallelBuild *parallel, const RowPartitioner *deal)
{
	Dealer dealer = {.parallel = parallel, .deal = deal};
	RowSpace space;

	choose_bounds(&dealer);
	parallel_build_scan(parallel, deal_row, &dealer);
	while (exchange_receive_row(parallel, deal->type, &space.row))
		deal->take(deal->argument, &space.row);
}
