/*
 * truncate.c
 *	  Capturing TRUNCATE of a versioned table or of one of its partitions.
 */
#include "postgres.h"

#include "commands/trigger.h"

#include "versioning/coverage/coverage.h"
#include "versioning/xact/xact.h"

PG_FUNCTION_INFO_V1(mvbt_capture_trigger);

/*
 * The function of the versioning trigger and of the capture triggers.  Only
 * TRUNCATE gets here: the row triggers' conditions are false.
 */
Datum
mvbt_capture_trigger(PG_FUNCTION_ARGS)
{
	Oid relid;
	Versioned *versioned;

	if (!CALLED_AS_TRIGGER(fcinfo))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be called as a trigger"));
	if (!TRIGGER_FIRED_BY_TRUNCATE(((TriggerData *) fcinfo->context)->tg_event))
		return PointerGetDatum(NULL);

	relid = RelationGetRelid(((TriggerData *) fcinfo->context)->tg_relation);
	versioned = versioned_root(relid);
	if (versioned == NULL || !belongs_to_table(relid, versioned->table))
		return PointerGetDatum(NULL);
	coverage_try_seal(versioned);
	record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, relid,
						  partition_bounds(relid, versioned->table));
	return PointerGetDatum(NULL);
}
