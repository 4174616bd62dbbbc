/*
 * index.c
 *	  Opening an sbtree index, and reading its metapage.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/am/am.h"
#include "core/exact/exact.h"
#include "sbtree/index.h"

static bool
root_is_sane(Root root)
{
	return root.block == InvalidBlockNumber ||
		   (root.level >= 1 && root.level < SB_MAX_HEIGHT);
}

static bool
meta_is_sane(const StoreMeta *store)
{
	const SbMeta *meta = (const SbMeta *) store;

	if (meta->settled.nruns < 1 || meta->settled.nruns > SB_MAX_RUNS)
		return false;
	for (uint32 i = 0; i < meta->settled.nruns; i++)
		if (!root_is_sane(meta->settled.runs[i].steps) ||
			!root_is_sane(meta->settled.runs[i].rows))
			return false;
	return meta->pending_pages > 0;
}

static bool
owner_is_live(const StoreMeta *meta, uint32 owner)
{
	return owner == LIVE_OWNER;
}

static const StoreFormat sbtree_format = {.magic = SB_MAGIC,
										  .version = SB_VERSION,
										  .meta_size = sizeof(SbMeta),
										  .is_sane = meta_is_sane,
										  .is_live = owner_is_live};

static Oid
value_type_of(Relation index, int attribute)
{
	Form_pg_attribute column =
		TupleDescAttr(RelationGetDescr(index), attribute);
	Oid type = getBaseType(column->atttypid);

	if (!value_type_supported(type))
		ereport(ERROR,
				(errcode(ERRCODE_DATATYPE_MISMATCH),
				 errmsg("an index using sbtree cannot aggregate column \"%s\" "
						"of type %s",
						NameStr(column->attname), format_type_be(type)),
				 errhint(VALUE_TYPES_HINT
						 " A column to group by goes before the period.")));
	return type;
}

/*
 * Describe an open index.  The result is cached, and lasts as long as the index
 * is open.  Raises an error if an sbtree can't have such columns.
 */
const SbIndex *
sbtree_open(Relation index)
{
	void **slot = index_cache_slot(index);
	SbIndex sb = {.index = index};
	MemoryContext outer;

	if (*slot)
		return *slot;
	sb.time = time_columns_of(index, false);
	require_time_classes(index, &sb.time);
	sb.first_value = count_ordered_keys(index);
	sb.nvalues = IndexRelationGetNumberOfAttributes(index) - sb.first_value;
	for (int i = 0; i < sb.nvalues; i++)
		sb.value_types[i] = value_type_of(index, sb.first_value + i);

	outer = MemoryContextSwitchTo(index->rd_indexcxt);
	sb.groups = rowtype_create(sb.time.first);
	for (int i = 0; i < sb.time.first; i++)
		rowtype_add_attribute(sb.groups, index, i);
	sb.store =
		store_of(index, &sbtree_format, row_type_had_other_order(sb.groups),
				 sb.value_types, sb.nvalues);
	*slot = memcpy(palloc(sizeof(SbIndex)), &sb, sizeof(SbIndex));
	MemoryContextSwitchTo(outer);
	return *slot;
}

/*
 * The name of a column, counted from 0.  It is the table's name for it if there
 * is one, since the index's own is not changed by a rename.
 */
const char *
index_column_name(Relation index, int column)
{
	AttrNumber attribute = index->rd_index->indkey.values[column];

	if (attribute != 0)
		return get_attname(index->rd_index->indrelid, attribute, false);
	return NameStr(TupleDescAttr(RelationGetDescr(index), column)->attname);
}

#ifdef USE_ASSERT_CHECKING
/* Does this session hold the index's fold lock? */
bool
holds_fold_lock(Relation index)
{
	LockRelId id = index->rd_lockInfo.lockRelId;
	LOCKTAG tag;

	SET_LOCKTAG_PAGE(tag, id.dbId, id.relId, STORE_META_BLOCK);
	return compat_holds_lock(&tag, ExclusiveLock);
}
#endif

/* Make the image of a page in use, with these bytes for its body. */
void
page_fill(Page image, uint8 kind, int level, Bytes body)
{
	Assert(body.length <= PAGE_BODY_SIZE);
	page_init(image, kind, level, LIVE_OWNER);
	if (body.length > 0)
		memcpy(image + PAGE_BODY_START, body.data, body.length);
	((PageHeader) image)->pd_lower = PAGE_BODY_START + body.length;
}

/*
 * The body of a locked page, good while it stays locked.  Reports corruption if
 * its kind or level is wrong.  The owner is not checked, since a fold may have
 * retired the page after the caller found the link.
 */
Bytes
page_body(const SbIndex *sb, Buffer buffer, uint8 kind, int level)
{
	Page page = BufferGetPage(buffer);

	Assert(buffer_is_locked(buffer));
	require_rule(page_is_ours(page) && page_tag(page)->kind == kind &&
					 page_tag(page)->level == level,
				 sb->index, BufferGetBlockNumber(buffer),
				 "a page must have the kind and level that its link expects");
	return (Bytes){page + PAGE_BODY_START,
				   (int) (((PageHeader) page)->pd_lower - PAGE_BODY_START)};
}

/* Copy the metapage, which is locked only meanwhile. */
void
meta_read(const SbIndex *sb, SbMeta *copy)
{
	Buffer buffer = InvalidBuffer;

	*copy = *(SbMeta *) store_lock_meta(&sb->store, BUFFER_LOCK_SHARE, &buffer);
	UnlockReleaseBuffer(buffer);
}

/* The counts of all runs together, and their greatest levels */
SbRun
settled_as_one(const Settled *settled)
{
	SbRun all = empty_run();

	for (uint32 i = 0; i < settled->nruns; i++)
	{
		const SbRun *run = &settled->runs[i];

		all.steps.level = Max(all.steps.level, run->steps.level);
		all.rows.level = Max(all.rows.level, run->rows.level);
		all.nrows += run->nrows;
		all.nremoved += run->nremoved;
	}
	return all;
}

/* Read from the metapage what the planner needs. */
SbShape
sbtree_shape(const SbIndex *sb)
{
	SbMeta meta;
	SbRun all;

	meta_read(sb, &meta);
	all = settled_as_one(&meta.settled);
	return (SbShape){.runs = (int) meta.settled.nruns,
					 .height = (int) all.steps.level + 1,
					 .pending_pages = meta.pending_pages,
					 .removed_share =
						 (double) all.nremoved / (double) Max(all.nrows, 1)};
}
