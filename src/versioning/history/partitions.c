/*
 * partitions.c
 *	  A history that is partitioned by the end of its versions, so that pruning
 *	  can drop whole partitions.
 *
 *	  history				by whether sys_to is null
 *		history_open
 *		history_closed		by ranges of sys_to
 *		  history_20260101 ...
 *		  history_other		the default
 *
 * Committers add the partitions for the current period and the next, but only
 * if they get the locks at once.  Until then versions go to the default
 * partition, so a commit never fails or queues for want of one.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "partitioning/partbounds.h"
#include "partitioning/partdesc.h"
#include "storage/bufmgr.h"
#include "utils/builtins.h"
#include "utils/datetime.h"
#include "utils/lsyscache.h"
#include "utils/partcache.h"

#include "core/compat.h"
#include "versioning/history/acl.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

/* Where a time falls among the partitions for closed versions. */
typedef struct Placement
{
	Oid closed;		   /* their parent */
	Oid other;		   /* the default partition */
	Oid partition;	   /* InvalidOid if none has the time */
	TimestampTz start; /* of the partition, or of the range without one */
	TimestampTz end;
} Placement;

/* An interval as the settings keep it.  It is an error if we can't use it. */
char *
partitions_interval(const Interval *interval)
{
	int guc_level = NewGUCNestLevel();
	double seconds = interval->day * (double) SECS_PER_DAY +
					 (double) interval->time / USECS_PER_SEC;
	char *text;

	if (interval->month != 0
			? interval->month < 0 || interval->month > 100 * MONTHS_PER_YEAR ||
				  interval->day != 0 || interval->time != 0
			: seconds < 1 || seconds > 100.0 * SECS_PER_YEAR)
		ereport(
			ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg(
				"partition_interval must be from a second to a century, and cannot mix months with smaller units"));
	override_setting("intervalstyle", "iso_8601");
	text = DatumGetCString(
		DirectFunctionCall1(interval_out, PointerGetDatum(interval)));
	AtEOXact_GUC(true, guc_level);
	return text;
}

static TimestampTz
start_of_month(int months)
{
	return (date2j(months / MONTHS_PER_YEAR, months % MONTHS_PER_YEAR + 1, 1) -
			POSTGRES_EPOCH_JDATE) *
		   USECS_PER_DAY;
}

static struct pg_tm
in_utc(TimestampTz time)
{
	struct pg_tm fields;
	fsec_t fraction;

	if (timestamp2tm(time, NULL, &fields, &fraction, NULL, NULL) != 0)
		ereport(ERROR, errcode(ERRCODE_DATETIME_VALUE_OUT_OF_RANGE),
				errmsg("timestamp out of range"));
	return fields;
}

/* The period that holds a time.  Periods are counted in UTC. */
static void
period_of(const Versioned *versioned, TimestampTz time, TimestampTz *start,
		  TimestampTz *end)
{
	Interval *interval = DatumGetIntervalP(DirectFunctionCall3(
		interval_in, CStringGetDatum(versioned->partition_interval),
		ObjectIdGetDatum(InvalidOid), Int32GetDatum(-1)));
	int64 length = interval->day * USECS_PER_DAY + interval->time;

	if (interval->month > 0)
	{
		struct pg_tm fields = in_utc(time);
		int months = fields.tm_year * MONTHS_PER_YEAR + fields.tm_mon - 1;

		months -= months % interval->month;
		*start = start_of_month(months);
		*end = start_of_month(months + interval->month);
	}
	else if (length > 0)
	{
		*start = time - (time % length + length) % length;
		*end = *start + length;
	}
	else
		elog(ERROR, "invalid partition interval");
}

/* The partition key must be as we made it, or its bounds are not times. */
static Relation
open_parent(Oid relid, char strategy, Oid type)
{
	Relation parent = table_open(relid, AccessShareLock);
	PartitionKey key = RelationGetPartitionKey(parent);

	if (key == NULL || key->strategy != strategy || key->partnatts != 1 ||
		key->parttypid[0] != type ||
		RelationGetPartitionDesc(parent, true)->nparts == 0)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("\"%s\" is not partitioned as a history must be",
					   RelationGetRelationName(parent)));
	return parent;
}

/* The child of the history for open versions, or that for closed ones. */
static Oid
branch_of(Oid history, bool is_open)
{
	Relation parent = open_parent(history, PARTITION_STRATEGY_LIST, BOOLOID);
	PartitionDesc descriptor = RelationGetPartitionDesc(parent, true);
	Oid branch = InvalidOid;

	for (int i = 0; i < descriptor->boundinfo->ndatums; i++)
		if (DatumGetBool(descriptor->boundinfo->datums[i][0]) == is_open)
			branch = descriptor->oids[descriptor->boundinfo->indexes[i]];
	table_close(parent, NoLock);
	return branch;
}

static TimestampTz
bound_time(PartitionBoundInfo bounds, int number)
{
	if (number < 0 || number >= bounds->ndatums)
		return number < 0 ? DT_NOBEGIN : DT_NOEND;
	if (bounds->kind[number][0] != PARTITION_RANGE_DATUM_VALUE)
		return bounds->kind[number][0] == PARTITION_RANGE_DATUM_MINVALUE
				   ? DT_NOBEGIN
				   : DT_NOEND;
	return DatumGetTimestampTz(bounds->datums[number][0]);
}

static Placement
placement_of(Oid history, TimestampTz time)
{
	Placement place = {.closed = branch_of(history, false)};
	Relation parent =
		open_parent(place.closed, PARTITION_STRATEGY_RANGE, TIMESTAMPTZOID);
	PartitionKey key = RelationGetPartitionKey(parent);
	PartitionDesc descriptor = RelationGetPartitionDesc(parent, true);
	PartitionBoundInfo bounds = descriptor->boundinfo;
	Datum value = TimestampTzGetDatum(time);
	bool is_equal;
	int below = partition_range_datum_bsearch(
		key->partsupfunc, key->partcollation, bounds, 1, &value, &is_equal);

	if (partition_bound_has_default(bounds))
		place.other = descriptor->oids[bounds->default_index];
	if (bounds->ndatums > 0 && bounds->indexes[below + 1] >= 0)
		place.partition = descriptor->oids[bounds->indexes[below + 1]];
	place.start = bound_time(bounds, below);
	place.end = bound_time(bounds, below + 1);
	table_close(parent, NoLock);
	return place;
}

/*
 * The partition for versions that end at *to, or for open ones if that is NULL.
 * If it is the default partition, it comes locked for writing.
 */
Oid
partition_for(Oid history, const TimestampTz *to)
{
	Placement place;

	if (to == NULL)
		return branch_of(history, true);
	place = placement_of(history, *to);
	if (!OidIsValid(place.partition))
	{
		/* Once we have this lock, no partition is attached until we end. */
		LockRelationOid(place.other, RowExclusiveLock);
		place = placement_of(history, *to);
	}
	return OidIsValid(place.partition) ? place.partition : place.other;
}

/*
 * Gives a history or a partition its owner, and its replica identity: it has no
 * unique index, so a publication needs whole rows.
 */
void
adopt_as_history(Oid relid, Oid owner)
{
	run_privileged("ALTER TABLE %s OWNER TO %s, REPLICA IDENTITY FULL",
				   qualified_name(relid),
				   quote_identifier(GetUserNameFromId(owner, false)));
}

/*
 * ATTACH takes a weaker lock on the parent than CREATE ... PARTITION OF.  A
 * bare LIKE copies neither the storage nor the compression of its columns.
 */
static Oid
add_partition(const Versioned *versioned, Oid parent, const char *suffix,
			  const char *partitioning, const char *bounds)
{
	FormData_pg_class history = class_row(versioned->history);
	char *name = free_relation_name(NameStr(history.relname), suffix,
									history.relnamespace);
	Oid partition;

	run_privileged("CREATE TABLE %s (LIKE %s) %s%s",
				   quote_qualified_identifier(
					   get_namespace_name(history.relnamespace), name),
				   qualified_name(parent), partitioning,
				   tablespace_clause(history.reltablespace));
	partition = get_relname_relid(name, history.relnamespace);
	adopt_as_history(partition, history.relowner);
	revoke_grants(partition);
	mirror_row_security_on(versioned, partition);
	run_privileged("ALTER TABLE %s ATTACH PARTITION %s %s",
				   qualified_name(parent), qualified_name(partition), bounds);
	return partition;
}

/* Gives a new, partitioned history the three partitions that it always has. */
void
partitions_create(const Versioned *versioned)
{
	Oid closed =
		add_partition(versioned, versioned->history, "closed",
					  "PARTITION BY RANGE (sys_to)", "FOR VALUES IN (false)");

	add_partition(versioned, versioned->history, "open", "",
				  "FOR VALUES IN (true)");
	add_partition(versioned, closed, "other", "", "DEFAULT");
}

static char *
period_suffix(TimestampTz start)
{
	struct pg_tm at = in_utc(start);
	char *day = psprintf("%04d%02d%02d", at.tm_year, at.tm_mon, at.tm_mday);

	if (start % USECS_PER_DAY == 0)
		return day;
	return psprintf("%s_%02d%02d%02d", day, at.tm_hour, at.tm_min, at.tm_sec);
}

/* Locks the parent of closed versions and its default partition, or neither. */
static bool
lock_at_once(const Placement *place, LOCKMODE parent_mode)
{
	if (!ConditionalLockRelationOid(place->closed, parent_mode))
		return false;
	if (ConditionalLockRelationOid(place->other, AccessExclusiveLock))
		return true;
	UnlockRelationOid(place->closed, parent_mode);
	return false;
}

/*
 * Adds a partition for the period of a time, if there is none and the locks are
 * free.  Either way it returns where the period ends.
 */
TimestampTz
partitions_provide_for(const Versioned *versioned, TimestampTz time)
{
	Placement place = placement_of(versioned->history, time);
	TimestampTz start;
	TimestampTz end;
	TimestampTz now;

	Assert(versioned->partition_interval != NULL);
	if (OidIsValid(place.partition))
		return place.end;
	period_of(versioned, time, &start, &end);

	/* The new partition's guard names the table, which the server may lock. */
	if (!ConditionalLockRelationOid(versioned->table, AccessShareLock) ||
		!lock_at_once(&place, ShareUpdateExclusiveLock))
		return end;

	place = placement_of(versioned->history, time);
	start = Max(start, place.start);
	end = Min(end, place.end);

	/* Rows in the default partition stay; all of them ended before now. */
	now = clock_now();
	if (!relation_has_no_blocks(place.other))
		start = Max(start, now + 1);
	if (!OidIsValid(place.partition) && start < end)
		create_truncate_guard(
			versioned,
			add_partition(versioned, place.closed, period_suffix(start), "",
						  psprintf("FOR VALUES FROM (%s) TO (%s)",
								   time_literal(start), time_literal(end))));
	return end;
}

/* The same for the current period and the next, in a partitioned history. */
void
partitions_provide(const Versioned *versioned)
{
	if (versioned->partition_interval != NULL && !XactReadOnly)
		partitions_provide_for(versioned,
							   partitions_provide_for(versioned, clock_now()));
}

/* The partitions whose versions all ended before the time. */
List *
partitions_before(const Versioned *versioned, TimestampTz time)
{
	List *partitions = NIL;
	Placement place = {.end = DT_NOBEGIN};

	while (versioned->partition_interval != NULL &&
		   (place = placement_of(versioned->history, place.end)).end <= time)
		if (OidIsValid(place.partition))
			partitions = lappend_oid(partitions, place.partition);
	return partitions;
}

/*
 * Drops partitions of closed versions, or returns false if their parent stays
 * busy for half a second.  It polls for the lock, since to wait for a reader
 * would make all committers queue behind us.
 */
bool
partitions_try_drop(const Versioned *versioned, List *partitions)
{
	Placement place = placement_of(versioned->history, DT_NOBEGIN);
	ListCell *cell;

	for (int tries = 0; !lock_at_once(&place, AccessExclusiveLock); tries++)
	{
		if (tries == 500)
			return false;
		CHECK_FOR_INTERRUPTS();
		pg_usleep(1000);
	}
	foreach(cell, partitions)
		run_as(class_row(versioned->history).relowner,
			   psprintf("DROP TABLE %s", qualified_name(lfirst_oid(cell))));
	return true;
}
