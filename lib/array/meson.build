arithmetic = declare_dependency(
  dependencies: plan,
  link_with: static_library('arithmetic', 'arithmetic.cpp', dependencies: plan))

array_needs = [arithmetic, layout, store]
array = declare_dependency(
  dependencies: array_needs,
  link_with: static_library('array',
    'admission.cpp', 'allocation.cpp', 'array.cpp', 'assembly.cpp', 'cache.cpp', 'dirty_log.cpp', 'health.cpp',
    'journal.cpp', 'membership.cpp', 'offline.cpp', 'patience.cpp', 'plans.cpp', 'range_set.cpp', 'reader.cpp',
    'recovery.cpp', 'report.cpp', 'requests.cpp', 'shape.cpp', 'state.cpp', 'stripe_io.cpp',
    'stripe_losses.cpp', 'stripe_reads.cpp', 'stripe_results.cpp', 'unchanged.cpp', 'volume.cpp',
    'work_memory.cpp', 'writeback.cpp', 'salvage.cpp',
    dependencies: array_needs))
