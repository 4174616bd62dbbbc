/*
 * partition.c
 *	  Scanning a table so that each participant of a build gets the rows of one
 *	  range of keys.
 */
#include "postgres.h"

#include "core/build/parallel.h"

typedef struct Router
{
	ParallelBuild *parallel;
	const RowPartitioner *partitioner;
	Sample *sample;
	StringInfoData message;
	int nbounds;
	Row *bounds;
} Router;

static bool
form_row(const Router *router, ItemPointer tid, const Datum *values,
		 const bool *is_null, bool is_alive, Row *row)
{
	MemoryContext old = MemoryContextSwitchTo(router->parallel->scratch);
	bool goes_by_key = router->partitioner->form(
		router->partitioner->argument, tid, values, is_null, is_alive, row);

	MemoryContextSwitchTo(old);
	return goes_by_key;
}

static void
sample_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		   bool is_alive, void *argument)
{
	Router *router = argument;
	RowSpace space;

	if (form_row(router, tid, values, is_null, is_alive, &space.row))
		sample_add(router->sample,
				   row_to_message(router->partitioner->type, &space.row,
								  &router->message));
}

static int
compare_messages(Bytes a, Bytes b, const void *argument)
{
	const RowType *type = argument;
	RowSpace x;
	RowSpace y;

	row_from_message(type, a, &x.row);
	row_from_message(type, b, &y.row);
	return row_compare(type, type->nsort, &x.row, &y.row);
}

static void
choose_bounds(Router *router)
{
	const RowType *type = router->partitioner->type;
	Bytes *bounds;

	initStringInfo(&router->message);
	router->sample = sample_begin(router->parallel);
	sample_table(router->sample, sample_row, router);
	router->nbounds =
		sample_divide(router->sample, compare_messages, type, &bounds);
	router->bounds = palloc(router->nbounds * row_size(type));
	for (int i = 0; i < router->nbounds; i++)
		row_from_message(type, bounds[i], row_at(type, router->bounds, i));
}

/* Whose range of keys a row is in */
static int
participant_for(const Router *router, const Row *row)
{
	const RowType *type = router->partitioner->type;
	int low = 0;
	int high = router->nbounds;

	while (low < high)
	{
		int middle = (low + high) / 2;

		if (row_compare(type, type->nsort, row,
						row_at(type, router->bounds, middle)) > 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static void
route_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		  bool is_alive, void *argument)
{
	const Router *router = argument;
	const RowPartitioner *partitioner = router->partitioner;
	RowSpace space;
	int to = form_row(router, tid, values, is_null, is_alive, &space.row)
				 ? participant_for(router, &space.row)
				 : BUILD_LEADER;

	if (to == router->parallel->participant)
		partitioner->take(partitioner->argument, &space.row);
	else
		exchange_send_row(router->parallel, to, partitioner->type, &space.row);
}

/*
 * Scan the table, and have each participant take the rows of its range, in no
 * order.  The ranges rise with the participants' numbers.  All participants
 * call this.
 */
void
partition_rows(ParallelBuild *parallel, const RowPartitioner *partitioner)
{
	Router router = {.parallel = parallel, .partitioner = partitioner};
	RowSpace space;

	choose_bounds(&router);
	parallel_build_scan(parallel, route_row, &router);
	while (exchange_receive_row(parallel, partitioner->type, &space.row))
		partitioner->take(partitioner->argument, &space.row);
}
