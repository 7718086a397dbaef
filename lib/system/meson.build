system_needs = [io, dependency('mount')]
system = declare_dependency(
  dependencies: system_needs,
  link_with: static_library('system',
    'child.cpp', 'files.cpp', 'machine_memory.cpp', 'mounts.cpp', 'process.cpp', 'sendmail.cpp',
    'words.cpp', dependencies: system_needs))
