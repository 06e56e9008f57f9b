// A volume's mount command. The server's own is the start, since only it knows the ports and whether NFSv3 can lock.

import {h} from '../lib/dom.js';
import {redraw} from '../lib/redraw.js';
import {local} from '../lib/route.js';
import {command} from './command.js';
import {choice, panel} from './panel.js';

const versions = [['', 'Newest'], ['4.1', 'NFSv4.1'], ['3', 'NFSv3']];

export function mounting(v, floating) {
  const chosen = local('mount', {version: '', address: ''});
  const [, given, source] = v.mount.match(/^mount -t nfs (?:-o (\S+) )?(\S+) \/mnt$/);
  const free = !given?.includes('vers='); // otherwise the other versions do not work, or cannot lock
  const addresses = floating.map(({address}) => address.split('/')[0]);
  const options = [free && chosen.version && 'vers=' + chosen.version, given].filter(Boolean).join(',');
  const text = `mount -t nfs ${options && `-o ${options} `}${addresses.includes(chosen.address) ? sourceAt(chosen.address, v.name) : source} /mnt`;
  const onchange = event => {
    chosen.address = event.target.value;
    redraw();
  };
  return panel('Mount', {note: 'Run this as root on a client.'}, h('div.body',
    command(text, 'the mount command'),
    h('div.tools',
      free && choice('NFS version', versions, chosen.version, version => chosen.version = version),
      addresses.length > 1 && h('select', {'aria-label': 'Floating address', onchange}, addresses.map(address => h('option', {key: address}, address))))));
}

const sourceAt = (address, volume) => address.includes(':') ? `'[${address}]:/${volume}'` : `${address}:/${volume}`;
