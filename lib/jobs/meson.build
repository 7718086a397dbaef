jobs = declare_dependency(
  dependencies: array,
  link_with: static_library('jobs',
    'balancer.cpp', 'engine.cpp', 'job.cpp', 'job_commands.cpp', 'job_runner.cpp',
    'member_commands.cpp', 'migrate.cpp', 'migration_command.cpp', 'migration_plan.cpp',
    'monitor.cpp', 'new_disks.cpp', 'rebuild_schedule.cpp', 'reconciler.cpp', 'reconnector.cpp',
    'repairer.cpp', 'restore.cpp', 'scrub.cpp', 'status.cpp', 'supervisor.cpp',
    dependencies: array))
