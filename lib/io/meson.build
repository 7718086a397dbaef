io_needs = [base]
io = declare_dependency(
  dependencies: io_needs,
  link_with: static_library('io', 'buffer.cpp', 'loop.cpp', 'sync.cpp', 'task.cpp',
    dependencies: io_needs))
