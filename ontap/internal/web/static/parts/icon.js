import {h} from '../lib/dom.js';

const ring = 'M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18';

// Strokes on a grid of 24.
const paths = {
  overview: 'M4 4h6v9H4zM14 4h6v5h-6zM14 13h6v7h-6zM4 17h6v3H4z',
  volumes: 'M4 6c0-4 16-4 16 0s-16 4-16 0v12c0 4 16 4 16 0V6M4 12c0 4 16 4 16 0',
  activity: 'M3 12h4l3-7l4 14l3-7h4',
  nodes: 'M4 4h16v6H4zM4 14h16v6H4zM7.5 7h.01M7.5 17h.01',
  jobs: 'M4 7l2 2l3-4M4 17l2 2l3-4M13 7h7M13 17h7',
  events: 'M5 17l1.5-2.5V10a5.5 5.5 0 0 1 11 0v4.5L19 17zM10 20.5h4',
  audit: 'M6 3h9l4 4v14H6zM10 11h5M10 15h5',
  good: ring + 'M8.5 12.5l2.5 2.5l4.5-5.5',
  warning: 'M12 4l9 16H3zM12 10.5v4M12 17.2v.01',
  critical: 'M8.3 3h7.4L21 8.3v7.4L15.7 21H8.3L3 15.7V8.3zM9.5 9.5l5 5M14.5 9.5l-5 5',
  info: ring + 'M12 11v5M12 8v.01',
  idle: ring + 'M12 7.5V12l3 2',
  busy: 'M19.5 10A7.8 7.8 0 0 0 5 8.5M4.5 4v4.5H9M4.5 14A7.8 7.8 0 0 0 19 15.5M19.5 20v-4.5H15',
  leader: 'M12 3.5l2.6 5.5l5.9.8l-4.3 4.1l1.1 5.9L12 17l-5.3 2.8l1.1-5.9l-4.3-4.1L9.4 9z',
  snapshot: 'M3 8h4l2-3h6l2 3h4v11H3zM12 10a3 3 0 1 0 0 6a3 3 0 0 0 0-6',
  lock: 'M6 11h12v9H6zM8.5 11V8a3.5 3.5 0 0 1 7 0v3',
  copy: 'M9 9h11v11H9zM5 15H4V4h11v1',
  plus: 'M12 5v14M5 12h14',
  close: 'M6 6l12 12M18 6L6 18',
  search: 'M11 4a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13M16 15.5l4.5 4.5',
  leave: 'M10 4H5v16h5M10 12h10M16 8l4 4l-4 4',
  dark: 'M20 14.5A8.5 8.5 0 0 1 9.5 4A8.5 8.5 0 1 0 20 14.5',
  light: 'M12 8a4 4 0 1 0 0 8a4 4 0 0 0 0-8M12 2.5v2M12 19.5v2M2.5 12h2M19.5 12h2M5.5 5.5l1 1M17.5 17.5l1 1M5.5 18.5l1-1M17.5 6.5l1-1',
};

export const icon = name => h('svg.icon', {'viewBox': '0 0 24 24', 'aria-hidden': 'true'}, h('path', {d: paths[name]}));
