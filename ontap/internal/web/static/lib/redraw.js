// Whatever changes what is shown calls redraw. Many calls make one drawing, and a hidden tab makes none.

let draw;
let due = false;

export function drawWith(f) {
  draw = f;
  draw();
}

export function redraw() {
  if (due) return;
  due = true;
  requestAnimationFrame(() => {
    due = false;
    draw();
  });
}
