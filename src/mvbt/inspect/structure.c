/*
 * structure.c
 *	  mvbt.structure: the runs of an index, and how they came about.
 */
#include "postgres.h"

#include "funcapi.h"

#include "core/am/am.h"
#include "mvbt/am.h"

PG_FUNCTION_INFO_V1(mvbt_structure);

static void
return_run(ReturnSetInfo *result, const Run *run)
{
	Datum values[] = {
		Int64GetDatum(run->owner),			Int64GetDatum(run->nrows),
		Int64GetDatum(run->ndead_rows),		Int64GetDatum(run->nside_rows),
		Int64GetDatum(run->ncopies),		Int64GetDatum(run->npages),
		Int64GetDatum(run->nleaves),		Int32GetDatum(run->height),
		Int64GetDatum(run->version_splits), Int64GetDatum(run->key_splits),
		Int64GetDatum(run->merges)};
	bool is_null[lengthof(values)] = {0};

	tuplestore_putvalues(result->setResult, result->setDesc, values, is_null);
}

/* Return a row for each run of the index.  Only the table's owner may ask. */
Datum
mvbt_structure(PG_FUNCTION_ARGS)
{
	OwnedIndex owned;
	MvbtMeta *meta;
	Mvbt mvbt;

	InitMaterializedSRF(fcinfo, 0);
	owned_index_open(&owned, PG_GETARG_OID(0), AccessShareLock);
	if (owned.index->rd_indam->ambuild != mvbt_build ||
		owned.index->rd_rel->relkind != RELKIND_INDEX)
		ereport(ERROR,
				(errcode(ERRCODE_WRONG_OBJECT_TYPE),
				 errmsg("\"%s\" is not an mvbt index with pages of its own",
						RelationGetRelationName(owned.index))));

	mvbt_open(&mvbt, owned.heap, owned.index);
	meta = mvbt_copy_meta(&mvbt);
	for (uint32 i = 0; i < meta->nruns; i++)
		return_run((ReturnSetInfo *) fcinfo->resultinfo, &meta->runs[i]);
	owned_index_close(&owned);
	return (Datum) 0;
}
