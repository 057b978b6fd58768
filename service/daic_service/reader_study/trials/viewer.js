// Shows modality values on canvases that share one zoom, one pan and one window.

const DRAG_PIXELS = 4;

export class Viewer {
  // `onClick` gets a place in the image's pixels, and `overlay` draws on top of each picture.
  constructor(canvases, shape, { onClick, overlay, onWindow }) {
    Object.assign(this, { canvases, shape, overlay, onWindow, images: [], pictures: [], shown: [] });
    this.reset();
    for (const canvas of canvases) this.listen(canvas, onClick);
    const observer = new ResizeObserver(() => this.draw());
    for (const canvas of canvases) observer.observe(canvas);
  }

  setImages(images) {
    this.images = images;
    this.shown = images.map((_, index) => index);
    this.paint();
  }

  reset() {
    const { rows, columns, center, width } = this.shape;
    Object.assign(this, { zoom: 1, x: columns / 2, y: rows / 2 });
    this.setWindow(center, width);
  }

  setWindow(center, width) {
    if (!Number.isFinite(center) || !(width > 0)) return;
    Object.assign(this, { center, width });
    this.onWindow(center, width);
    this.paint();
  }

  paint() {
    const { rows, columns, inverted } = this.shape;
    const [low, gain] = [this.center - this.width / 2, 255 / this.width];
    this.pictures = this.images.map((values) => {
      const picture = new ImageData(columns, rows);
      for (let i = 0, at = 0; i < values.length; i++, at += 4) {
        const grey = (values[i] - low) * gain;
        picture.data[at] = picture.data[at + 1] = picture.data[at + 2] = inverted ? 255 - grey : grey;
        picture.data[at + 3] = 255;
      }
      const canvas = new OffscreenCanvas(columns, rows);
      canvas.getContext("2d").putImageData(picture, 0, 0);
      return canvas;
    });
    this.draw();
  }

  // CSS pixels for each of the image's. At a zoom of 1 the image fills the canvas.
  scale(canvas) {
    const { rows, columns } = this.shape;
    return this.zoom * Math.min(canvas.clientWidth / columns, canvas.clientHeight / rows);
  }

  draw() {
    this.canvases.forEach((canvas, index) => {
      const picture = this.pictures[this.shown[index]];
      if (!picture || !canvas.clientWidth) return;
      canvas.width = canvas.clientWidth * devicePixelRatio;
      canvas.height = canvas.clientHeight * devicePixelRatio;
      const [pen, scale] = [canvas.getContext("2d"), this.scale(canvas) * devicePixelRatio];
      const [left, top] = [canvas.width / 2 - this.x * scale, canvas.height / 2 - this.y * scale];
      pen.setTransform(scale, 0, 0, scale, left, top);
      pen.imageSmoothingQuality = "high";
      pen.drawImage(picture, 0, 0);
      pen.translate(0.5, 0.5); // A place is a pixel's centre.
      this.overlay(pen, 1 / this.scale(canvas));
    });
  }

  place(canvas, event) {
    const [box, scale] = [canvas.getBoundingClientRect(), this.scale(canvas)];
    return [
      this.x + (event.clientX - box.left - box.width / 2) / scale,
      this.y + (event.clientY - box.top - box.height / 2) / scale,
    ];
  }

  zoomBy(factor, [x, y] = [this.x, this.y]) {
    const zoom = Math.min(Math.max(this.zoom * factor, 0.5), 32);
    this.x = x + ((this.x - x) * this.zoom) / zoom;
    this.y = y + ((this.y - y) * this.zoom) / zoom;
    this.zoom = zoom;
    this.draw();
  }

  listen(canvas, onClick) {
    let drag = null;
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoomBy(event.deltaY < 0 ? 1.2 : 1 / 1.2, this.place(canvas, event));
    });
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      const { x, y, center, width } = this;
      drag = { event, x, y, center, width, moved: false, windows: event.button === 2 || event.shiftKey };
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!drag) return;
      const [across, down] = [event.clientX - drag.event.clientX, event.clientY - drag.event.clientY];
      if (!(drag.moved ||= Math.hypot(across, down) > DRAG_PIXELS)) return;
      if (drag.windows)
        return this.setWindow(drag.center + (down * drag.width) / 400, drag.width * 2 ** (across / 200));
      this.x = drag.x - across / this.scale(canvas);
      this.y = drag.y - down / this.scale(canvas);
      this.draw();
    });
    canvas.addEventListener("pointerup", (event) => {
      const [x, y] = this.place(canvas, event);
      const inside = x >= 0 && y >= 0 && x < this.shape.columns && y < this.shape.rows;
      if (drag && !drag.moved && !drag.windows && inside) onClick(x - 0.5, y - 0.5, 1 / this.scale(canvas));
      drag = null;
    });
  }
}
