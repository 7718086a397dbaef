arithmetic = declare_dependency(
  dependencies: plan,
  link_with: static_library('arithmetic', 'volume/arithmetic.cpp', dependencies: plan))

array_needs = [arithmetic, layout, model, store]
array = declare_dependency(
  dependencies: array_needs,
  link_with: static_library('array',
    'report.cpp',
    'state/disk_table.cpp', 'state/health.cpp', 'state/history.cpp', 'state/range_set.cpp',
    'state/shape.cpp', 'state/state.cpp', 'state/state_machine.cpp', 'state/targets.cpp',
    'members/admission.cpp', 'members/assembly.cpp', 'members/candidate.cpp', 'members/copies.cpp',
    'members/damage_log.cpp', 'members/membership.cpp', 'members/offline.cpp',
    'members/stripe_map.cpp',
    'journal/in_place.cpp', 'journal/intent_log.cpp', 'journal/journal.cpp',
    'volume/plans.cpp', 'volume/volume.cpp', 'volume/work_memory.cpp',
    'stripe/inspect_stripe.cpp', 'stripe/read_stripe.cpp', 'stripe/repair_stripe.cpp',
    'stripe/retry_timer.cpp', 'stripe/scrub_stripe.cpp', 'stripe/write_stripe.cpp',
    'stripe/internal/blocks.cpp', 'stripe/internal/compute.cpp', 'stripe/internal/fetcher.cpp',
    'stripe/internal/early_read.cpp', 'stripe/internal/losses.cpp', 'stripe/internal/read_back.cpp',
    'stripe/internal/requests.cpp', 'stripe/internal/salvage.cpp',
    'stripe/internal/solve.cpp', 'stripe/internal/store.cpp', 'stripe/internal/unchanged.cpp',
    'recovery/last_batch.cpp', 'recovery/log_replay.cpp', 'recovery/recovery.cpp',
    'recovery/replays.cpp',
    'cache/cache.cpp', 'cache/dirty_log.cpp', 'cache/free_space.cpp', 'cache/reader.cpp',
    'cache/read_ahead.cpp', 'cache/writeback.cpp', 'cache/writer.cpp',
    'device/array.cpp', 'device/array_device.cpp',
    dependencies: array_needs))
