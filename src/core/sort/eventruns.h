/*
 * eventruns.h
 *	  Sorted runs of events in a temporary file; for events.c alone.
 */
#ifndef MVBT_CORE_SORT_EVENTRUNS_H
#define MVBT_CORE_SORT_EVENTRUNS_H

#include "core/sort/events.h"

typedef struct EventRuns EventRuns;

/* Gives a run's next event, or NULL. */
typedef const Event *(*EventSource)(void *argument);

/* The first three allocate in the current context. */
extern EventRuns *runs_begin(SeriesOrder order, const void *argument);
extern void runs_add(EventRuns *runs, EventSource source, void *argument);
extern void runs_finish(EventRuns *runs, Size budget);
extern void runs_rewind(EventRuns *runs);
extern const Event *runs_next(EventRuns *runs);
extern void runs_end(EventRuns *runs);

#endif /* MVBT_CORE_SORT_EVENTRUNS_H */
