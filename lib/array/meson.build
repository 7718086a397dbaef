arithmetic = declare_dependency(
  dependencies: plan,
  link_with: static_library('arithmetic', 'volume/arithmetic.cpp', dependencies: plan))

array_needs = [arithmetic, layout, store]
array = declare_dependency(
  dependencies: array_needs,
  link_with: static_library('array',
    'report.cpp',
    'state/health.cpp', 'state/range_set.cpp', 'state/shape.cpp', 'state/state.cpp',
    'state/targets.cpp',
    'members/admission.cpp', 'members/assembly.cpp', 'members/membership.cpp',
    'members/offline.cpp',
    'journal/journal.cpp',
    'volume/plans.cpp', 'volume/volume.cpp', 'volume/work_memory.cpp',
    'stripe/retry_timer.cpp', 'stripe/salvage.cpp', 'stripe/stripe_io.cpp',
    'stripe/stripe_losses.cpp', 'stripe/stripe_reads.cpp', 'stripe/stripe_results.cpp',
    'stripe/unchanged.cpp',
    'recovery/recovery.cpp',
    'cache/cache.cpp', 'cache/dirty_log.cpp', 'cache/reader.cpp', 'cache/writeback.cpp',
    'device/allocation.cpp', 'device/array.cpp', 'device/requests.cpp',
    dependencies: array_needs))
