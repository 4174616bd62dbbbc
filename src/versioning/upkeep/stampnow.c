/*
 * stampnow.c
 *	  mvbt.stamp_now(), with which an application's test makes a past.
 */
#include "postgres.h"

#include "utils/timestamp.h"

#include "versioning/commit/commit.h"
#include "versioning/ddl/ddl.h"
#include "versioning/travel/travel.h"
#include "versioning/xact/xact.h"

PG_FUNCTION_INFO_V1(mvbt_stamp_now);

/*
 * Records the transaction's changes so far, as a commit would.  Returns their
 * stamp, or the present if there were none.
 */
Datum
mvbt_stamp_now(PG_FUNCTION_ARGS)
{
	TimestampTz stamp;

	if (!is_testing())
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("mvbt.stamp_now() needs the setting mvbt.testing"),
			errdetail(
				"It splits a transaction in the history, which only a test should do."));
	refuse_while_travelling("write a history");

	ddl_before_stamp();
	stamp = stamp_pending_work(false);
	add_pending_op(PENDING_STAMPED, InvalidOid, InvalidOid);
	PG_RETURN_TIMESTAMPTZ(TIMESTAMP_IS_NOBEGIN(stamp) ? clock_now() : stamp);
}
