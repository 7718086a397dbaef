foreach name : ['outage', 'power']
  test('network-' + name, python, args: files(name + '_test.py'), env: system_env,
    depends: [weft, weftd], protocol: 'tap', suite: 'network', timeout: 600)
endforeach
