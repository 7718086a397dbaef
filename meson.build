project('weft', 'cpp',
  version: '1.1.0',
  meson_version: '>=1.0',
  # Sources are compiled six at a time, which is four times faster. So file-local names must be
  # distinct within a target. Each also compiles alone, as .ci/alone shows.
  default_options: ['cpp_std=c++20', 'optimization=2', 'debug=false', 'unity=on', 'unity_size=6',
    'warning_level=2'])

cpp = meson.get_compiler('cpp')
add_project_arguments('-DWEFT_VERSION="@0@"'.format(meson.project_version()), language: 'cpp')
if get_option('unity') == 'on'
  # GCC takes an included source for a header, and its coroutines' frames for a header's types.
  add_project_arguments(cpp.get_supported_arguments('-Wno-subobject-linkage'), language: 'cpp')
endif

root = include_directories('.')
threads = dependency('threads')

subdir('lib/base')
subdir('lib/code')
subdir('lib/layout')
subdir('lib/plan')
subdir('lib/model')
subdir('lib/runtime')
subdir('lib/io')
subdir('lib/store')
subdir('lib/array')
subdir('lib/jobs')
subdir('lib/system')
subdir('lib/kernel')
subdir('lib/admin')
subdir('daemon')
subdir('tools')
subdir('systemd')
subdir('docs/man')
if get_option('tests')
  subdir('tests')
endif
