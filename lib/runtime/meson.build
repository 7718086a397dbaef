runtime_needs = [base, dependency('liburing')]
runtime = declare_dependency(
  dependencies: runtime_needs,
  link_with: static_library('runtime', 'buffer.cpp', 'helpers.cpp', 'loop.cpp', 'ring.cpp',
    'sync.cpp', 'task.cpp', dependencies: runtime_needs))
