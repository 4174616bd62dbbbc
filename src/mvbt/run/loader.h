/*
 * loader.h
 *	  Bottom-up loading of a run's root directory and side list.
 */
#ifndef MVBT_MVBT_RUN_LOADER_H
#define MVBT_MVBT_RUN_LOADER_H

#include "mvbt/run/node.h"

typedef struct Loader Loader;

extern Loader *loader_begin(const Mvbt *mvbt, Run *run, uint8 kind);
extern void loader_add(Loader *loader, const Row *row);
extern void loader_divert(Loader *loader, RowVisitor visit, void *argument);
extern TreeTop loader_finish(Loader *loader);

#endif /* MVBT_MVBT_RUN_LOADER_H */
