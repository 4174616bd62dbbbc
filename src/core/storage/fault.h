/*
 * fault.h
 *	  Failing on purpose between the steps of a change, for tests.
 *
 * A superuser sets mvbt.fail_at_step to N, and the Nth step that the session
 * takes from then on ends in an error, or with mvbt.fail_by_crash in a crash of
 * the server.  Each step until then is named in an INFO message.
 */
#ifndef MVBT_CORE_STORAGE_FAULT_H
#define MVBT_CORE_STORAGE_FAULT_H

extern int fail_at_step;
extern bool fail_by_crash;

extern void fault_restart_count(int step, void *extra);
extern void fault_count_step(const char *name);

/* A step is complete.  Its name is evaluated only while steps are counted. */
#define fault_point(name)                                                      \
	do                                                                         \
	{                                                                          \
		if (unlikely(fail_at_step > 0))                                        \
			fault_count_step(name);                                            \
	} while (0)

/* While steps are counted, also log each split, merge or the like. */
#define note_reshaping(name, level)                                            \
	do                                                                         \
	{                                                                          \
		if (unlikely(fail_at_step > 0))                                        \
			elog(DEBUG1, "reshaping: %s, level %d", (name), (int) (level));    \
	} while (0)

#endif /* MVBT_CORE_STORAGE_FAULT_H */
