# The first on PATH may be one that does not see the distribution's python3-libnbd.
python = find_program('python3')
if run_command(python, '-c', 'import nbd', check: false).returncode() != 0
  python = find_program('/usr/bin/python3', python.full_path())
endif
# For any test that imports harness.py.
system_env = {
  'WEFT': weft.full_path(),
  'WEFTD': weftd.full_path(),
  'PYTHONPATH': meson.current_source_dir(),
  'PYTHONDONTWRITEBYTECODE': '1',
}
foreach name : ['alerts', 'command', 'daemon', 'data', 'defaults', 'discard', 'disks', 'format',
  'golden', 'hung', 'identity', 'jobs', 'limits', 'mail', 'manual', 'standby', 'upkeep']
  test('system-' + name, python, args: files(name + '_test.py'), env: system_env,
    depends: [weft, weft_id, weftd], protocol: 'tap', suite: 'system', timeout: 600)
endforeach
