/*
 * inspect.c
 *	  mvbt.pages, mvbt.stats and mvbt.draw, for an index of any of our kinds.
 *
 * They read one page at a time beside writers, so on a busy index the figures
 * are not those of any single moment.
 */
#include "postgres.h"

#include "access/visibilitymap.h"
#include "commands/defrem.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/json.h"
#include "utils/memutils.h"
#include "utils/pg_lsn.h"
#include "utils/rls.h"

#include "core/am/am.h"
#include "core/compat.h"

#define MAX_KINDS 16

/* Fewer than this are not worth any upkeep. */
#define FEW_PAGES 1024

typedef struct Inspection
{
	OwnedIndex owned;
	const TreeKind *tree;
	Store store;
	StoreMeta *meta;
	BlockNumber nblocks;
	BufferAccessStrategy strategy;
	MemoryContext scratch;
	PGAlignedBlock copy; /* of the page that was last looked at */
} Inspection;

typedef struct Census
{
	int nkinds;
	const char *kinds[MAX_KINDS];
	int64 npages[MAX_KINDS];
	int64 nunused;
	int64 nfilled;	  /* pages that hold entries, */
	int64 free_bytes; /* and the room on them */
} Census;

static const char free_kind[] = "free";
static const char retired_kind[] = "retired";

PG_FUNCTION_INFO_V1(inspect_pages);
PG_FUNCTION_INFO_V1(inspect_stats);
PG_FUNCTION_INFO_V1(inspect_draw);

static Inspection *
begin_inspection(Oid index_id)
{
	Inspection *look = palloc0(sizeof(Inspection));
	Relation index;

	owned_index_open(&look->owned, index_id, AccessShareLock);
	index = look->owned.index;
	look->tree = tree_kind_of(index);
	if (index->rd_rel->relkind != RELKIND_INDEX)
		ereport(ERROR, (errcode(ERRCODE_WRONG_OBJECT_TYPE),
						errmsg("partitioned index \"%s\" has no pages",
							   RelationGetRelationName(index)),
						errhint("Name the index of one of its partitions.")));

	look->store = look->tree->open(index);
	look->meta = store_copy_meta(&look->store);
	look->nblocks = RelationGetNumberOfBlocks(index);
	look->strategy = GetAccessStrategy(BAS_BULKREAD);
	look->scratch = AllocSetContextCreate(
		CurrentMemoryContext, "index inspection", ALLOCSET_DEFAULT_SIZES);
	return look;
}

static void
end_inspection(Inspection *look)
{
	MemoryContextDelete(look->scratch);
	FreeAccessStrategy(look->strategy);
	owned_index_close(&look->owned);
}

static PageFacts
look_at_page(Inspection *look, BlockNumber block)
{
	Relation index = look->owned.index;
	Buffer buffer =
		page_lock_bulk(index, block, BUFFER_LOCK_SHARE, look->strategy);
	Page page = memcpy(look->copy.data, BufferGetPage(buffer), BLCKSZ);
	PageFacts facts = {NULL, NOT_APPLICABLE, NOT_APPLICABLE};
	uint32 owner = page_tag(page)->owner;
	MemoryContext old;

	UnlockReleaseBuffer(buffer);
	require_rule(PageIsNew(page) || page_is_ours(page), index, block,
				 "a page must have our tag");
	if (block < STORE_FIRST_BLOCK)
		facts.kind = block == STORE_META_BLOCK ? "meta" : "gate";
	else if (PageIsNew(page) || !store_in_use(&look->store, look->meta, owner))
		facts.kind = free_kind;
	else if (store_is_retired(look->meta, owner) &&
			 !look->store.format->is_live(look->meta, owner))
		facts.kind = retired_kind;
	if (facts.kind)
		return facts;

	old = MemoryContextSwitchTo(look->scratch);
	facts = look->tree->describe_page(index, block, page);
	MemoryContextSwitchTo(old);
	MemoryContextReset(look->scratch);
	return facts;
}

static int
free_bytes(Page page)
{
	return PageIsNew(page) ? BLCKSZ : (int) PageGetExactFreeSpace(page);
}

Datum
inspect_pages(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	Inspection *look = begin_inspection(PG_GETARG_OID(0));
	Page page = look->copy.data;

	InitMaterializedSRF(fcinfo, 0);
	for (BlockNumber block = 0; block < look->nblocks; block++)
	{
		PageFacts facts = look_at_page(look, block);
		const PageTag *tag = page_tag(page);
		bool is_bare = block < STORE_FIRST_BLOCK || facts.kind == free_kind;
		Datum values[] = {Int64GetDatum(block),
						  CStringGetTextDatum(facts.kind),
						  Int64GetDatum(tag->owner),
						  Int32GetDatum(tag->level),
						  Int32GetDatum(facts.entries),
						  Int32GetDatum(facts.dead_entries),
						  Int32GetDatum(free_bytes(page)),
						  Int64GetDatum(tag->right),
						  LSNGetDatum(PageGetLSN(page))};
		bool is_null[] = {false,
						  false,
						  is_bare,
						  is_bare,
						  facts.entries < 0,
						  facts.dead_entries < 0,
						  false,
						  is_bare || tag->right == InvalidBlockNumber,
						  false};

		tuplestore_putvalues(result->setResult, result->setDesc, values,
							 is_null);
		pfree(DatumGetPointer(values[1]));
	}
	end_inspection(look);
	return (Datum) 0;
}

static Census
take_census(Inspection *look)
{
	Census census = {0};

	for (BlockNumber block = 0; block < look->nblocks; block++)
	{
		PageFacts facts = look_at_page(look, block);
		int kind = 0;

		while (kind < census.nkinds &&
			   strcmp(census.kinds[kind], facts.kind) != 0)
			kind++;
		if (kind == MAX_KINDS)
			elog(ERROR, "too many kinds of page");
		census.nkinds = Max(census.nkinds, kind + 1);
		census.kinds[kind] = facts.kind;
		census.npages[kind]++;
		census.nunused += facts.kind == free_kind || facts.kind == retired_kind;
		if (facts.entries >= 0)
		{
			census.nfilled++;
			census.free_bytes += free_bytes(look->copy.data);
		}
	}
	return census;
}

static Datum
kinds_as_json(const Census *census)
{
	StringInfoData json;

	initStringInfo(&json);
	for (int i = 0; i < census->nkinds; i++)
	{
		appendStringInfoChar(&json, i == 0 ? '{' : ',');
		escape_json(&json, census->kinds[i]);
		appendStringInfo(&json, ":" INT64_FORMAT, census->npages[i]);
	}
	appendStringInfoChar(&json, '}');
	return DirectFunctionCall1(jsonb_in, CStringGetDatum(json.data));
}

/* No index is told of a delete, but the table's map shows where one may be. */
static bool
table_has_changed(Relation heap)
{
	int64 npages = RelationGetNumberOfBlocks(heap);
	BlockNumber nvisible;

	visibilitymap_count(heap, &nvisible, NULL);
	return npages - nvisible > Max(npages / 5, FEW_PAGES);
}

/* The cheapest thing that would pay; NULL if nothing would. */
static const char *
advise(const Inspection *look, const Census *census, const TreeFacts *facts)
{
	if (facts->vacuum)
		return psprintf("VACUUM: %s", facts->vacuum);
	if (table_has_changed(look->owned.heap))
		return "VACUUM: more than a fifth of the table's pages have changed";
	if (facts->compact)
		return psprintf("mvbt.compact: %s", facts->compact);
	if (facts->reindex)
		return psprintf("REINDEX: %s", facts->reindex);

	/*
	 * A merge needs as much room again as it rewrites, so half is to be
	 * expected.
	 */
	if (census->nunused > FEW_PAGES && census->nunused > look->nblocks / 4 * 3)
		return "REINDEX: more than three quarters of the file are unused";
	return NULL;
}

static Datum
form_stats(TupleDesc desc, const Inspection *look, const Census *census,
		   const TreeFacts *facts)
{
	const char *advice = advise(look, census, facts);
	double room =
		(double) census->free_bytes / BLCKSZ / (double) Max(census->nfilled, 1);
	Datum values[] = {
		CStringGetTextDatum(get_am_name(look->owned.index->rd_rel->relam)),
		Int32GetDatum((int32) look->meta->version),
		Int32GetDatum(facts->height),
		Int32GetDatum(facts->runs),
		Int64GetDatum(look->nblocks),
		kinds_as_json(census),
		Float4GetDatum((float4) (1 - room)),
		Int64GetDatum(facts->rows),
		Int64GetDatum(facts->pending_rows),
		Int64GetDatum(facts->dead_rows),
		Float4GetDatum((float4) facts->copies_per_row),
		CStringGetTextDatum(advice ? advice : "")};
	bool is_null[] = {false,
					  false,
					  facts->height < 0,
					  facts->runs < 0,
					  false,
					  false,
					  census->nfilled == 0,
					  facts->rows < 0,
					  facts->pending_rows < 0,
					  facts->dead_rows < 0,
					  facts->copies_per_row < 0,
					  advice == NULL};

	return HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(desc), values, is_null));
}

Datum
inspect_stats(PG_FUNCTION_ARGS)
{
	Inspection *look = begin_inspection(PG_GETARG_OID(0));
	Census census = take_census(look);
	TreeFacts facts = {NOT_APPLICABLE, NOT_APPLICABLE, NOT_APPLICABLE,
					   NOT_APPLICABLE, NOT_APPLICABLE, NOT_APPLICABLE};
	TupleDesc desc;
	Datum stats;

	if (get_call_result_type(fcinfo, NULL, &desc) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	look->tree->describe_tree(look->owned.index, &facts);
	stats = form_stats(desc, look, &census, &facts);
	end_inspection(look);
	return stats;
}

/*
 * A picture shows values, which FORCE ROW LEVEL SECURITY hides from the owner.
 */
Datum
inspect_draw(PG_FUNCTION_ARGS)
{
	Oid caller = GetUserId();
	Inspection *look = begin_inspection(PG_GETARG_OID(0));
	MemoryContext old;
	Svg svg;

	if (check_enable_rls(RelationGetRelid(look->owned.heap), caller, true) ==
		RLS_ENABLED)
		ereport(ERROR, (errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
						errmsg("cannot draw index \"%s\" under row security",
							   RelationGetRelationName(look->owned.index))));
	svg_begin(&svg, RelationGetRelationName(look->owned.index));
	old = MemoryContextSwitchTo(look->scratch);
	look->tree->draw(look->owned.index, &svg);
	MemoryContextSwitchTo(old);
	end_inspection(look);
	PG_RETURN_TEXT_P(svg_end(&svg));
}
