/*
 * fault.c
 *	  The countdown to a failure that a test has asked for.
 */
#include "postgres.h"

#include <signal.h>

#include "access/xlog.h"

#include "core/storage/fault.h"

int fail_at_step = 0;
bool fail_by_crash = false;

static int64 steps_taken = 0;

/*
 * The assign hook of mvbt.fail_at_step.  The server also calls it when it
 * undoes a SET.
 */
void
fault_restart_count(int step, void *extra)
{
	steps_taken = 0;
}

/* Count a step, and fail if it is the chosen one.  See fault_point. */
void
fault_count_step(const char *name)
{
	elog(INFO, "step: %s", name);
	if (++steps_taken != fail_at_step)
		return;

	/* Recovery is to find this step, and nothing after it. */
	XLogFlush(XactLastRecEnd);
	if (fail_by_crash)
		(void) raise(SIGKILL);
	ereport(ERROR, (errcode(ERRCODE_SYSTEM_ERROR),
					errmsg("failed on purpose after step %d", fail_at_step),
					errdetail("The step was: %s.", name),
					errhint("Reset mvbt.fail_at_step.")));
}
