jobs = declare_dependency(
  dependencies: array,
  link_with: static_library('jobs',
    'balancer.cpp', 'cancel_migration.cpp', 'engine.cpp', 'fault_detector.cpp', 'job.cpp',
    'job_commands.cpp', 'job_runner.cpp', 'member_commands.cpp', 'member_watch.cpp', 'migrate.cpp',
    'migration_command.cpp', 'migration_plan.cpp', 'monitor.cpp', 'new_disks.cpp',
    'rebuild_schedule.cpp', 'reconciler.cpp', 'reconnector.cpp', 'repairer.cpp', 'restore.cpp',
    'scrub.cpp', 'space_counter.cpp', 'status.cpp', 'supervisor.cpp', 'verifier.cpp',
    'tile_queue.cpp', 'discarder.cpp', 'free_runs.cpp', 'conversion_plan.cpp', 'upgrade.cpp',
    'upgrade_command.cpp',
    dependencies: array))
