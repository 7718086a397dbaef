base_needs = [dependency('fmt'), dependency('libxxhash'), threads]
base = declare_dependency(
  include_directories: root,
  dependencies: base_needs,
  link_with: static_library('base', 'check.cpp', 'hash.cpp', 'log.cpp', 'result.cpp', 'text.cpp', 'text_file.cpp',
    include_directories: root, dependencies: base_needs))
