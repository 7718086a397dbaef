jobs = declare_dependency(
  dependencies: array,
  link_with: static_library('jobs',
    'commands.cpp', 'engine.cpp', 'job.cpp', 'migrate.cpp', 'migration_plan.cpp', 'monitor.cpp',
    'repairer.cpp', 'restore.cpp', 'scrub.cpp', 'supervisor.cpp',
    dependencies: array))
