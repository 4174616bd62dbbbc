/*
 * partition.c
 *	  Dealing a table's rows out to a crew, a range of keys to each member.
 */
#include "postgres.h"

#include "core/build/parallel.h"

typedef struct Dealer
{
	Crew *crew;
	const RowDeal *deal;
	Sample *sample;
	StringInfoData letter;
	int nbounds;
	Row *bounds;
} Dealer;

static bool
form_row(const Dealer *dealer, ItemPointer tid, const Datum *values,
		 const bool *is_null, bool is_alive, Row *row)
{
	MemoryContext old = MemoryContextSwitchTo(dealer->crew->scratch);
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
		sample_add(dealer->sample, row_to_letter(dealer->deal->type, &space.row,
												 &dealer->letter));
}

static int
compare_letters(Bytes a, Bytes b, const void *argument)
{
	const RowType *type = argument;
	RowSpace x;
	RowSpace y;

	row_from_letter(type, a, &x.row);
	row_from_letter(type, b, &y.row);
	return row_compare(type, type->nsort, &x.row, &y.row);
}

static void
choose_bounds(Dealer *dealer)
{
	const RowType *type = dealer->deal->type;
	Bytes *bounds;

	initStringInfo(&dealer->letter);
	dealer->sample = sample_begin(dealer->crew);
	sample_table(dealer->sample, sample_row, dealer);
	dealer->nbounds =
		sample_divide(dealer->sample, compare_letters, type, &bounds);
	dealer->bounds = palloc(dealer->nbounds * row_size(type));
	for (int i = 0; i < dealer->nbounds; i++)
		row_from_letter(type, bounds[i], row_at(type, dealer->bounds, i));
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
	const RowDeal *deal = dealer->deal;
	RowSpace space;
	int to = form_row(dealer, tid, values, is_null, is_alive, &space.row)
				 ? member_for(dealer, &space.row)
				 : CREW_LEADER;

	if (to == dealer->crew->member)
		deal->take(deal->argument, &space.row);
	else
		mail_send_row(dealer->crew, to, deal->type, &space.row);
}

/* Scan the table.  Each member takes the rows of its range, in no order. */
void
deal_rows(Crew *crew, const RowDeal *deal)
{
	Dealer dealer = {.crew = crew, .deal = deal};
	RowSpace space;

	choose_bounds(&dealer);
	crew_scan(crew, deal_row, &dealer);
	while (mail_receive_row(crew, deal->type, &space.row))
		deal->take(deal->argument, &space.row);
}
