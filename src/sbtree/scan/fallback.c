/*
 * fallback.c
 *	  Rows from an ordinary query, for when the SQL functions must not or cannot
 *	  read the index.
 *
 * That is so under row security or time travel, for a table with partitions or
 * children, and for an index too new for the snapshot; index_tells_all in
 * functions/source.c decides.  The query runs as the caller.
 */
#include "postgres.h"

#include "catalog/pg_index.h"
#include "executor/spi.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

#include "sbtree/scan/scan.h"

#define ROWS_PER_FETCH 1000

/*
 * Make a view that has no steps, and whose rows come from a query.  They have
 * only the given columns of the index, counted from 0; the others are NULL.
 */
ReadView *
read_view_by_query(const SbIndex *sb, Relation heap, Bitmapset *columns)
{
	ReadView *view = palloc0(sizeof(ReadView));
	Relation index = sb->index;
	const char *separator = "SELECT ";
	StringInfoData query;
	Datum predicate;
	bool is_whole;

	initStringInfo(&query);
	for (int i = -1; (i = bms_next_member(columns, i)) >= 0; separator = ", ")
		appendStringInfo(
			&query, "%s%s", separator,
			TextDatumGetCString(DirectFunctionCall3(
				pg_get_indexdef_ext, ObjectIdGetDatum(RelationGetRelid(index)),
				Int32GetDatum(i + 1), BoolGetDatum(false))));
	appendStringInfo(&query, " FROM %s",
					 quote_qualified_identifier(
						 get_namespace_name(RelationGetNamespace(heap)),
						 RelationGetRelationName(heap)));
	predicate = SysCacheGetAttr(INDEXRELID, index->rd_indextuple,
								Anum_pg_index_indpred, &is_whole);
	if (!is_whole)
		appendStringInfo(&query, " WHERE %s",
						 TextDatumGetCString(DirectFunctionCall2(
							 pg_get_expr, predicate,
							 ObjectIdGetDatum(RelationGetRelid(heap)))));

	*view = (ReadView){
		.sb = sb, .heap = heap, .query = query.data, .queried = columns};
	view->meta.settled = nothing_settled();
	return view;
}

static void
form_entry(const ReadView *view, HeapTuple tuple, TupleDesc descriptor,
		   StringInfo to)
{
	Datum values[INDEX_MAX_KEYS] = {0};
	bool nulls[INDEX_MAX_KEYS];
	int attribute = 0;

	memset(nulls, true, sizeof(nulls));
	for (int i = -1; (i = bms_next_member(view->queried, i)) >= 0;)
		values[i] = heap_getattr(tuple, ++attribute, descriptor, &nulls[i]);
	entry_form(view->sb, to, (ItemPointerData){0}, values, nulls);
}

/* The text was made for this search path, but it is read anew all the same. */
static void
check_types(const ReadView *view, TupleDesc found)
{
	TupleDesc expected = RelationGetDescr(view->sb->index);
	int attribute = 0;

	for (int i = -1; (i = bms_next_member(view->queried, i)) >= 0; attribute++)
		if (attribute >= found->natts ||
			getBaseType(TupleDescAttr(found, attribute)->atttypid) !=
				getBaseType(TupleDescAttr(expected, i)->atttypid))
			elog(ERROR, "query does not return the columns of index \"%s\"",
				 RelationGetRelationName(view->sb->index));
}

/* Run such a view's query, and visit an entry for each row.  It has no TID. */
void
query_visit_rows(const ReadView *view, EntryVisitor visit, void *argument)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch;
	StringInfoData bytes;
	Portal portal;
	uint64 count;

	Assert(view->query != NULL);
	initStringInfo(&bytes);
	if (SPI_connect() != SPI_OK_CONNECT)
		elog(ERROR, "SPI_connect failed");
	scratch = AllocSetContextCreate(CurrentMemoryContext, "sbtree row",
									ALLOCSET_DEFAULT_SIZES);
	portal = SPI_cursor_open_with_args(NULL, view->query, 0, NULL, NULL, NULL,
									   true, CURSOR_OPT_NO_SCROLL);
	check_types(view, portal->tupDesc);
	do
	{
		SPITupleTable *table;

		SPI_cursor_fetch(portal, true, ROWS_PER_FETCH);
		table = SPI_tuptable;
		count = SPI_processed;
		for (uint64 i = 0; i < count; i++)
		{
			MemoryContext outer = MemoryContextSwitchTo(scratch);
			Entry entry;

			form_entry(view, table->vals[i], table->tupdesc, &bytes);
			MemoryContextSwitchTo(caller);
			entry_read(&entry, bytes_of(&bytes), NULL);
			visit(&entry, argument);
			MemoryContextSwitchTo(outer);
		}
		SPI_freetuptable(table);
		MemoryContextReset(scratch);
	} while (count == ROWS_PER_FETCH);
	SPI_cursor_close(portal);
	SPI_finish();
}
