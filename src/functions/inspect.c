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

/* An index's pages, by kind */
typedef struct PageCounts
{
	int nkinds;
	const char *kinds[MAX_KINDS];
	int64 npages[MAX_KINDS];
	int64 nunused;
	int64 nfilled;	  /* pages that hold entries, */
	int64 free_bytes; /* and the room on them */
} PageCounts;

static const char free_kind[] = "free";
static const char retired_kind[] = "retired";

PG_FUNCTION_INFO_V1(inspect_pages);
PG_FUNCTION_INFO_V1(inspect_stats);
PG_FUNCTION_INFO_V1(inspect_draw);

/* Open an index under AccessShareLock, as its table's owner. */
static Inspection *
begin_inspection(Oid index_id)
{
	Inspection *inspection = palloc0(sizeof(Inspection));
	Relation index;

	owned_index_open(&inspection->owned, index_id, AccessShareLock);
	index = inspection->owned.index;
	inspection->tree = tree_kind_of(index);
	if (index->rd_rel->relkind != RELKIND_INDEX)
		ereport(ERROR, (errcode(ERRCODE_WRONG_OBJECT_TYPE),
						errmsg("partitioned index \"%s\" has no pages",
							   RelationGetRelationName(index)),
						errhint("Name the index of one of its partitions.")));

	inspection->store = inspection->tree->open(index);
	inspection->meta = store_copy_meta(&inspection->store);
	inspection->nblocks = RelationGetNumberOfBlocks(index);
	inspection->strategy = GetAccessStrategy(BAS_BULKREAD);
	inspection->scratch = AllocSetContextCreate(
		CurrentMemoryContext, "index inspection", ALLOCSET_DEFAULT_SIZES);
	return inspection;
}

static void
end_inspection(Inspection *inspection)
{
	MemoryContextDelete(inspection->scratch);
	FreeAccessStrategy(inspection->strategy);
	owned_index_close(&inspection->owned);
}

/* Copy a page into the inspection, and say what it is. */
static PageFacts
inspect_page(Inspection *inspection, BlockNumber block)
{
	Relation index = inspection->owned.index;
	Buffer buffer =
		page_lock_bulk(index, block, BUFFER_LOCK_SHARE, inspection->strategy);
	Page page = memcpy(inspection->copy.data, BufferGetPage(buffer), BLCKSZ);
	PageFacts facts = {NULL, NOT_APPLICABLE, NOT_APPLICABLE};
	uint32 owner = page_tag(page)->owner;
	MemoryContext old;

	UnlockReleaseBuffer(buffer);
	require_rule(PageIsNew(page) || page_is_ours(page), index, block,
				 "a page must have our tag");
	if (block < STORE_FIRST_BLOCK)
		facts.kind = block == STORE_META_BLOCK ? "meta" : "gate";
	else if (PageIsNew(page) ||
			 !store_in_use(&inspection->store, inspection->meta, owner))
		facts.kind = free_kind;
	else if (store_is_retired(inspection->meta, owner) &&
			 !inspection->store.format->is_live(inspection->meta, owner))
		facts.kind = retired_kind;
	if (facts.kind)
		return facts;

	old = MemoryContextSwitchTo(inspection->scratch);
	facts = inspection->tree->describe_page(index, block, page);
	MemoryContextSwitchTo(old);
	MemoryContextReset(inspection->scratch);
	return facts;
}

static int
free_bytes(Page page)
{
	return PageIsNew(page) ? BLCKSZ : (int) PageGetExactFreeSpace(page);
}

/* mvbt.pages(index): a row for each page */
Datum
inspect_pages(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	Inspection *inspection = begin_inspection(PG_GETARG_OID(0));
	Page page = inspection->copy.data;

	InitMaterializedSRF(fcinfo, 0);
	for (BlockNumber block = 0; block < inspection->nblocks; block++)
	{
		PageFacts facts = inspect_page(inspection, block);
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
	end_inspection(inspection);
	return (Datum) 0;
}

static PageCounts
count_pages(Inspection *inspection)
{
	PageCounts counts = {0};

	for (BlockNumber block = 0; block < inspection->nblocks; block++)
	{
		PageFacts facts = inspect_page(inspection, block);
		int kind = 0;

		while (kind < counts.nkinds &&
			   strcmp(counts.kinds[kind], facts.kind) != 0)
			kind++;
		if (kind == MAX_KINDS)
			elog(ERROR, "too many kinds of page");
		counts.nkinds = Max(counts.nkinds, kind + 1);
		counts.kinds[kind] = facts.kind;
		counts.npages[kind]++;
		counts.nunused += facts.kind == free_kind || facts.kind == retired_kind;
		if (facts.entries >= 0)
		{
			counts.nfilled++;
			counts.free_bytes += free_bytes(inspection->copy.data);
		}
	}
	return counts;
}

static Datum
kinds_as_json(const PageCounts *counts)
{
	StringInfoData json;

	initStringInfo(&json);
	for (int i = 0; i < counts->nkinds; i++)
	{
		appendStringInfoChar(&json, i == 0 ? '{' : ',');
		escape_json(&json, counts->kinds[i]);
		appendStringInfo(&json, ":" INT64_FORMAT, counts->npages[i]);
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
advise(const Inspection *inspection, const PageCounts *counts,
	   const TreeFacts *facts)
{
	if (facts->vacuum)
		return psprintf("VACUUM: %s", facts->vacuum);
	if (table_has_changed(inspection->owned.heap))
		return "VACUUM: more than a fifth of the table's pages have changed";
	if (facts->compact)
		return psprintf("mvbt.compact: %s", facts->compact);
	if (facts->reindex)
		return psprintf("REINDEX: %s", facts->reindex);

	/*
	 * A merge needs as much room again as it rewrites, so half is to be
	 * expected.
	 */
	if (counts->nunused > FEW_PAGES &&
		counts->nunused > inspection->nblocks / 4 * 3)
		return "REINDEX: more than three quarters of the file are unused";
	return NULL;
}

static Datum
form_stats(TupleDesc desc, const Inspection *inspection,
		   const PageCounts *counts, const TreeFacts *facts)
{
	const char *advice = advise(inspection, counts, facts);
	double room =
		(double) counts->free_bytes / BLCKSZ / (double) Max(counts->nfilled, 1);
	Datum values[] = {CStringGetTextDatum(
						  get_am_name(inspection->owned.index->rd_rel->relam)),
					  Int32GetDatum((int32) inspection->meta->version),
					  Int32GetDatum(facts->height),
					  Int32GetDatum(facts->runs),
					  Int64GetDatum(inspection->nblocks),
					  kinds_as_json(counts),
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
					  counts->nfilled == 0,
					  facts->rows < 0,
					  facts->pending_rows < 0,
					  facts->dead_rows < 0,
					  facts->copies_per_row < 0,
					  advice == NULL};

	return HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(desc), values, is_null));
}

/* mvbt.stats(index): one row of figures, with advice on upkeep */
Datum
inspect_stats(PG_FUNCTION_ARGS)
{
	Inspection *inspection = begin_inspection(PG_GETARG_OID(0));
	PageCounts counts = count_pages(inspection);
	TreeFacts facts = {NOT_APPLICABLE, NOT_APPLICABLE, NOT_APPLICABLE,
					   NOT_APPLICABLE, NOT_APPLICABLE, NOT_APPLICABLE};
	TupleDesc desc;
	Datum stats;

	if (get_call_result_type(fcinfo, NULL, &desc) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	inspection->tree->describe_tree(inspection->owned.index, &facts);
	stats = form_stats(desc, inspection, &counts, &facts);
	end_inspection(inspection);
	return stats;
}

/*
 * mvbt.draw(index): a picture in SVG.  It shows values, so it is refused where
 * FORCE ROW LEVEL SECURITY hides rows from the owner.
 */
Datum
inspect_draw(PG_FUNCTION_ARGS)
{
	Oid caller = GetUserId();
	Inspection *inspection = begin_inspection(PG_GETARG_OID(0));
	MemoryContext old;
	Svg svg;

	if (check_enable_rls(RelationGetRelid(inspection->owned.heap), caller,
						 true) == RLS_ENABLED)
		ereport(ERROR,
				(errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				 errmsg("cannot draw index \"%s\" under row security",
						RelationGetRelationName(inspection->owned.index))));
	svg_begin(&svg, RelationGetRelationName(inspection->owned.index));
	old = MemoryContextSwitchTo(inspection->scratch);
	inspection->tree->draw(inspection->owned.index, &svg);
	MemoryContextSwitchTo(old);
	end_inspection(inspection);
	PG_RETURN_TEXT_P(svg_end(&svg));
}
