/*
 * attempt.c
 *	  Work that can wait, such as a merge, when there is no room for it.
 *
 * VACUUM is the cure for a full disk, and an INSERT should fail only if its own
 * row does not fit.  So whatever else they do to an index runs in a
 * subtransaction, and an error for lack of space or memory ends only that.  It
 * changes nothing but index pages, and so takes no XID.
 *
 * Nor may such work fill the disk for everyone else, since an index's file
 * never shrinks.  It stops while a little is left.
 */
#include "postgres.h"

#include <sys/statvfs.h>

#include "access/xact.h"
#include "common/relpath.h"
#include "miscadmin.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/resowner.h"
#include "utils/timestamp.h"

#include "core/storage/attempt.h"

/* What is left to others: a share of the disk, but no more than so much */
#define SPARED_SHARE 0.02
#define SPARED_BYTES (256.0 * 1024 * 1024)
#define PAGES_BETWEEN_CHECKS 32

/*
 * After a failure, a session's inserts wait so many times as long as it took.
 */
#define PAUSE_FACTOR 10
#define MIN_PAUSE USECS_PER_SEC

typedef struct Attempt
{
	Relation index;
	OptionalWork work;
	MemoryContext context;
	List *blocks;
	uint64 nextensions;
} Attempt;

static Attempt *current_attempt;
static TimestampTz paused_until;

/* Raises an error if an attempt is about to take a disk's last bytes. */
void
attempt_check_room(Relation index)
{
	Oid tablespace = index->rd_rel->reltablespace;
	struct statvfs disk;

	if (current_attempt == NULL || current_attempt->index != index ||
		current_attempt->nextensions++ % PAGES_BETWEEN_CHECKS != 0)
		return;
	if (statvfs(GetDatabasePath(MyDatabaseId, OidIsValid(tablespace)
												  ? tablespace
												  : MyDatabaseTableSpace),
				&disk) == 0 &&
		(double) disk.f_bavail < Min(SPARED_SHARE * (double) disk.f_blocks,
									 SPARED_BYTES / (double) disk.f_frsize))
		ereport(ERROR, errcode(ERRCODE_DISK_FULL),
				errmsg("the disk is nearly full"));
}

/* Notes a page that has been taken, if that was for an attempt. */
void
attempt_note_page(Relation index, BlockNumber block)
{
	MemoryContext caller;

	if (current_attempt == NULL || current_attempt->index != index)
		return;
	caller = MemoryContextSwitchTo(current_attempt->context);
	current_attempt->blocks = lappend_oid(current_attempt->blocks, block);
	MemoryContextSwitchTo(caller);
}

/* Says that the pages taken so far are not to be given back. */
void
attempt_keep_pages(Relation index)
{
	if (current_attempt != NULL && current_attempt->index == index)
		current_attempt->blocks = NIL;
}

/* The server has no SQLSTATE for a file that is at the system's limit. */
static bool
is_lack_of_room(const ErrorData *error)
{
	return ERRCODE_TO_CATEGORY(error->sqlerrcode) ==
			   ERRCODE_INSUFFICIENT_RESOURCES ||
		   (error->sqlerrcode == ERRCODE_INTERNAL_ERROR &&
			(error->saved_errno == EFBIG || error->saved_errno == EDQUOT));
}

/* Runs the work or its give_back.  Returns the error if it lacked room. */
static ErrorData *
try_step(Attempt *attempt, bool is_giving_back)
{
	Attempt *outer = current_attempt;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(AllocSetContextCreate(
		attempt->context, "mvbt attempt's work", ALLOCSET_DEFAULT_SIZES));
	PG_TRY();
	{
		current_attempt = attempt;
		if (is_giving_back)
			attempt->work.give_back(attempt->work.argument, attempt->blocks);
		else
			attempt->work.run(attempt->work.argument);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(attempt->context);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();
	current_attempt = outer;
	CurrentResourceOwner = owner;
	MemoryContextSwitchTo(attempt->context);
	MemoryContextDeleteChildren(attempt->context);
	if (error != NULL && !is_lack_of_room(error))
		ReThrowError(error);
	return error;
}

static bool
succeeds(Relation index, OptionalWork work, int level)
{
	MemoryContext caller = CurrentMemoryContext;
	Attempt attempt = {
		index, work,
		AllocSetContextCreate(caller, "mvbt attempt", ALLOCSET_SMALL_SIZES)};
	ErrorData *error = try_step(&attempt, false);

	if (error != NULL)
	{
		ereport(level, errcode(ERRCODE_INSUFFICIENT_RESOURCES),
				errmsg("upkeep of index \"%s\" is put off: %s",
					   RelationGetRelationName(index), error->message),
				errdetail("Nothing is lost, but the index may be slower."),
				errhint("VACUUM the table when there is room."));
		if (work.give_back != NULL && attempt.blocks != NIL)
			try_step(&attempt, true);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(attempt.context);
	return error == NULL;
}

/* Does the work, or warns that it lacked room.  No page may be locked. */
void
attempt_for_vacuum(Relation index, OptionalWork work)
{
	succeeds(index, work, WARNING);
}

/* The same for a writer, whose client has no use for a warning. */
void
attempt_for_insert(Relation index, OptionalWork work)
{
	TimestampTz start = GetCurrentTimestamp();

	if (start >= paused_until && !succeeds(index, work, LOG))
		paused_until =
			start +
			Max(MIN_PAUSE, PAUSE_FACTOR * (GetCurrentTimestamp() - start));
}
