plan = declare_dependency(
  dependencies: code,
  link_with: static_library('plan',
    'avoid.cpp', 'cost.cpp', 'derive.cpp', 'exchange.cpp', 'goal.cpp', 'optimizer.cpp',
    'planner.cpp',
    dependencies: code))
