system_needs = [io, dependency('mount')]
system = declare_dependency(
  dependencies: system_needs,
  link_with: static_library('system', 'files.cpp', 'mounts.cpp', 'process.cpp', 'words.cpp',
    dependencies: system_needs))
