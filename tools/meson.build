subdir('bench')

weft = executable('weft',
  'weft/array_view.cpp', 'weft/console.cpp', 'weft/create_command.cpp',
  'weft/destroy_command.cpp', 'weft/geometry_flags.cpp',
  'weft/geometry_json.cpp', 'weft/hints.cpp', 'weft/host_domains.cpp', 'weft/json_output.cpp',
  'weft/label_commands.cpp', 'weft/layout_command.cpp', 'weft/layout_picture.cpp',
  'weft/list_command.cpp', 'weft/main.cpp',
  'weft/member_commands.cpp', 'weft/member_lookup.cpp', 'weft/migrate_command.cpp',
  'weft/model_command.cpp', 'weft/new_members.cpp', 'weft/plan_command.cpp',
  'weft/rename_command.cpp', 'weft/report_commands.cpp', 'weft/service_commands.cpp',
  'weft/spare_command.cpp', 'weft/standby_lookup.cpp', 'weft/status_page.cpp',
  'weft/upgrade_command.cpp',
  dependencies: [admin, model, dependency('CLI11'), dependency('nlohmann_json')],
  install: true)

weft_id = executable('weft_id', 'udev/weft_id.cpp', dependencies: array,
  install: true, install_dir: get_option('libexecdir') / 'weft')

completions = get_option('datadir') / 'bash-completion/completions'
install_data('weft/completion.bash', rename: 'weft', install_dir: completions)
install_symlink('weftd', pointing_to: 'weft', install_dir: completions)
