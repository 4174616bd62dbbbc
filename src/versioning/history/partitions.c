/*
 * partitions.c
 *	  A history that is split by the end of its versions.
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
typedef struct Slot
{
	Oid closed;		   /* their parent */
	Oid other;		   /* the default partition */
	Oid part;		   /* InvalidOid if the time falls in a gap */
	TimestampTz start; /* of the partition, or of the gap */
	TimestampTz end;
} Slot;

/* The interval as the settings keep it, if it is one that we can use. */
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

static Oid
branch_of(Oid history, bool is_open)
{
	Relation parent = open_parent(history, PARTITION_STRATEGY_LIST, BOOLOID);
	PartitionDesc parts = RelationGetPartitionDesc(parent, true);
	Oid branch = InvalidOid;

	for (int i = 0; i < parts->boundinfo->ndatums; i++)
		if (DatumGetBool(parts->boundinfo->datums[i][0]) == is_open)
			branch = parts->oids[parts->boundinfo->indexes[i]];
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

static Slot
slot_of(Oid history, TimestampTz time)
{
	Slot slot = {.closed = branch_of(history, false)};
	Relation parent =
		open_parent(slot.closed, PARTITION_STRATEGY_RANGE, TIMESTAMPTZOID);
	PartitionKey key = RelationGetPartitionKey(parent);
	PartitionDesc parts = RelationGetPartitionDesc(parent, true);
	PartitionBoundInfo bounds = parts->boundinfo;
	Datum value = TimestampTzGetDatum(time);
	bool is_equal;
	int below = partition_range_datum_bsearch(
		key->partsupfunc, key->partcollation, bounds, 1, &value, &is_equal);

	if (partition_bound_has_default(bounds))
		slot.other = parts->oids[bounds->default_index];
	if (bounds->ndatums > 0 && bounds->indexes[below + 1] >= 0)
		slot.part = parts->oids[bounds->indexes[below + 1]];
	slot.start = bound_time(bounds, below);
	slot.end = bound_time(bounds, below + 1);
	table_close(parent, NoLock);
	return slot;
}

/* The partition for versions that end then, or for open ones. */
Oid
partition_for(Oid history, const TimestampTz *to)
{
	Slot slot;

	if (to == NULL)
		return branch_of(history, true);
	slot = slot_of(history, *to);
	if (!OidIsValid(slot.part))
	{
		/* Once we have this lock, no partition is attached until we end. */
		LockRelationOid(slot.other, RowExclusiveLock);
		slot = slot_of(history, *to);
	}
	return OidIsValid(slot.part) ? slot.part : slot.other;
}

/* A history has no unique index, so a publication needs whole rows. */
void
adopt_as_history(Oid relid, Oid owner)
{
	run_privileged("ALTER TABLE %s OWNER TO %s, REPLICA IDENTITY FULL",
				   qualified_name(relid),
				   quote_identifier(GetUserNameFromId(owner, false)));
}

/* ATTACH takes a weaker lock on the parent than CREATE ... PARTITION OF. */
static Oid
add_partition(const Versioned *versioned, Oid parent, const char *suffix,
			  const char *partitioning, const char *bounds)
{
	FormData_pg_class history = class_row(versioned->history);
	char *name = free_relation_name(NameStr(history.relname), suffix,
									history.relnamespace);
	Oid part;

	run_privileged("CREATE TABLE %s (LIKE %s) %s%s",
				   quote_qualified_identifier(
					   get_namespace_name(history.relnamespace), name),
				   qualified_name(parent), partitioning,
				   tablespace_clause(history.reltablespace));
	part = get_relname_relid(name, history.relnamespace);
	adopt_as_history(part, history.relowner);
	revoke_grants(part);
	mirror_row_security_on(versioned, part);
	run_privileged("ALTER TABLE %s ATTACH PARTITION %s %s",
				   qualified_name(parent), qualified_name(part), bounds);
	return part;
}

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

static bool
lock_at_once(const Slot *slot, LOCKMODE parent_mode)
{
	if (!ConditionalLockRelationOid(slot->closed, parent_mode))
		return false;
	if (ConditionalLockRelationOid(slot->other, AccessExclusiveLock))
		return true;
	UnlockRelationOid(slot->closed, parent_mode);
	return false;
}

/* Provides a partition for the period of a time, and returns its end. */
TimestampTz
partitions_provide_for(const Versioned *versioned, TimestampTz time)
{
	Slot slot = slot_of(versioned->history, time);
	TimestampTz start;
	TimestampTz end;
	TimestampTz now;

	if (OidIsValid(slot.part))
		return slot.end;
	period_of(versioned, time, &start, &end);

	/* The new partition's guard names the table, which the server may lock. */
	if (!ConditionalLockRelationOid(versioned->table, AccessShareLock) ||
		!lock_at_once(&slot, ShareUpdateExclusiveLock))
		return end;

	slot = slot_of(versioned->history, time);
	start = Max(start, slot.start);
	end = Min(end, slot.end);

	/* Rows in the default partition stay; all of them ended before now. */
	now = clock_now();
	if (!relation_has_no_blocks(slot.other))
		start = Max(start, now + 1);
	if (!OidIsValid(slot.part) && start < end)
		create_truncate_guard(
			versioned,
			add_partition(versioned, slot.closed, period_suffix(start), "",
						  psprintf("FOR VALUES FROM (%s) TO (%s)",
								   time_literal(start), time_literal(end))));
	return end;
}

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
	List *parts = NIL;
	Slot slot = {.end = DT_NOBEGIN};

	while (versioned->partition_interval != NULL &&
		   (slot = slot_of(versioned->history, slot.end)).end <= time)
		if (OidIsValid(slot.part))
			parts = lappend_oid(parts, slot.part);
	return parts;
}

/* To wait for a reader here would make all committers queue behind us. */
bool
partitions_try_drop(const Versioned *versioned, List *parts)
{
	Slot slot = slot_of(versioned->history, DT_NOBEGIN);
	ListCell *cell;

	for (int tries = 0; !lock_at_once(&slot, AccessExclusiveLock); tries++)
	{
		if (tries == 500)
			return false;
		CHECK_FOR_INTERRUPTS();
		pg_usleep(1000);
	}
	foreach(cell, parts)
		run_as(class_row(versioned->history).relowner,
			   psprintf("DROP TABLE %s", qualified_name(lfirst_oid(cell))));
	return true;
}
