# tests/fuzz/run builds these with Clang. Other builds only describe them, for clang-tidy.
libfuzzer = cpp.get_id() == 'clang' ? ['-fsanitize=fuzzer'] : []
# NAME_fuzz.cpp, and what it links with.
fuzzers = {
  'code': [plan],
  'journal': [store],
  'label': [jobs],
  'layout': [layout],
  'control': [admin],
  'matrix': [code],
  'nbd': [nbd_server],
  'settings': [admin],
  'size': [base],
  'standby': [admin],
}
foreach name, needs : fuzzers
  executable(name + '_fuzz', name + '_fuzz.cpp', dependencies: needs, link_args: libfuzzer,
    build_by_default: false)
endforeach
