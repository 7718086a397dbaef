# Files, programs and text, for the rest of daemon/ and for weft.
daemon_base = declare_dependency(
  dependencies: io,
  link_with: static_library('daemon_base', 'files.cpp', 'process.cpp', 'words.cpp', dependencies: io))
