jobs = declare_dependency(
  dependencies: array,
  link_with: static_library('jobs',
    'commands.cpp', 'engine.cpp', 'herald.cpp', 'job.cpp', 'migrate.cpp', 'migration_plan.cpp', 'repairer.cpp',
    'restore.cpp', 'scrub.cpp', 'supervisor.cpp', 'targets.cpp',
    dependencies: array))
