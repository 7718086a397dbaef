system_needs = [io]
system = declare_dependency(
  dependencies: system_needs,
  link_with: static_library('system', 'files.cpp', 'process.cpp', 'words.cpp',
    dependencies: system_needs))
