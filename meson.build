project('weft', 'cpp',
  version: '1.0.0',
  meson_version: '>=1.0',
  # Sources are compiled six at a time, which is four times faster. So file-local names must be
  # distinct within a target.
  default_options: ['cpp_std=c++20', 'optimization=2', 'debug=false', 'unity=on', 'unity_size=6',
    'warning_level=2', 'werror=true'])

cpp = meson.get_compiler('cpp')
add_project_arguments(
  '-DWEFT_VERSION="@0@"'.format(meson.project_version()),
  # Designated initialisers leave the other fields at their defaults on purpose.
  '-Wno-missing-field-initializers',
  # GCC 12 reports these falsely inside std::string, std::optional and small_vector.
  cpp.get_supported_arguments('-Wno-restrict', '-Wno-maybe-uninitialized', '-Wno-stringop-overread'),
  # In a unity build it takes every coroutine's frame for a type declared in a header.
  cpp.get_supported_arguments('-Wno-subobject-linkage'),
  language: 'cpp')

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
