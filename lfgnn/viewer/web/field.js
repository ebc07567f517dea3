// Draws a light field with WebGL 2. Each pixel is the weighted mean of the views in linear light,
// each view shifted by the focus times its distance from the viewpoint, as `render focus=` does.

const VERTEX_SHADER = `#version 300 es
void main() {
  gl_Position = vec4(gl_VertexID == 1 ? 3.0 : -1.0, gl_VertexID == 2 ? 3.0 : -1.0, 0.0, 1.0);
}`;

const FRAGMENT_SHADER = `#version 300 es
precision highp float;
precision highp sampler2DArray;
uniform sampler2DArray sheets;
uniform highp sampler2D views;  // Two texels a view: (right, down, weight) and (x, y, sheet).
uniform int count;
uniform vec2 size;
uniform vec2 corner;            // The pixel of the picture that window pixel (0, 0) shows.
uniform float focus;
uniform float gain;             // 0 asks how much the views disagree, and not for their mean.
uniform float surround;         // If not 0, views are compared less their level this far around.
out vec4 colour;

vec3 lightAt(vec3 cell, vec2 place) {
  vec2 inside = clamp(place, vec2(0.5), size - 0.5);
  return textureLod(sheets, vec3((cell.xy + inside) / vec2(textureSize(sheets, 0).xy), cell.z), 0.0).rgb;
}

float greyAt(vec3 cell, vec2 place) {
  return sqrt(dot(lightAt(cell, place), vec3(0.3, 0.5, 0.2)));
}

float detailAt(vec3 cell, vec2 place) {
  float grey = greyAt(cell, place);
  if (surround == 0.0) return grey;
  vec2 one = vec2(surround), other = vec2(surround, -surround);
  return grey - 0.25 * (greyAt(cell, place + one) + greyAt(cell, place - one) +
                        greyAt(cell, place + other) + greyAt(cell, place - other));
}

void main() {
  vec2 place = corner + vec2(gl_FragCoord.x, -gl_FragCoord.y);
  vec3 mean = vec3(0.0);
  vec2 moments = vec2(0.0);
  for (int number = 0; number < count; number++) {
    ivec2 at = ivec2(number % 512 * 2, number / 512);
    vec3 view = texelFetch(views, at, 0).xyz;
    vec3 cell = texelFetch(views, at + ivec2(1, 0), 0).xyz;
    if (gain == 0.0) {
      float detail = detailAt(cell, place - focus * view.xy);
      moments += view.z * vec2(detail, detail * detail);
    } else {
      mean += view.z * lightAt(cell, place - focus * view.xy);
    }
  }
  if (gain == 0.0) {
    float deviation = sqrt(max(moments.y - moments.x * moments.x, 0.0));
    colour = vec4(vec3(sqrt(2.0 * deviation)), 1.0);
    return;
  }
  vec3 light = clamp(mean * gain, 0.0, 1.0);
  vec3 curved = 1.055 * pow(light, vec3(1.0 / 2.4)) - 0.055;
  colour = vec4(mix(12.92 * light, curved, step(0.0031308, light)), 1.0);
}`;

const TRIALS = 33;  // Focuses that are tried at once.

class Field {
  constructor(gl, data) {
    Object.assign(this, { gl, data });
    [this.height, this.width] = data.size;
    this.reach = Math.max(1, ...data.views.map(([down, right]) => Math.hypot(down, right)));
    // A Fourier microscope's views are large, lie far apart, and differ in brightness.
    this.focusLimit = Math.max(12, (data.isFourier ? 0.3 : 0.03) * this.width) / this.reach;
    this.patch = data.isFourier ? 64 : 16;  // Pixels on a side of the spot that a click focuses on.
    this.program = linkProgram(gl);
    gl.useProgram(this.program);
    gl.uniform2f(this.uniform("size"), this.width, this.height);
    gl.uniform1f(this.uniform("surround"), data.isFourier ? 12 : 0);
    this.newTexture(1, gl.TEXTURE_2D, gl.NEAREST, "views");
    this.newTexture(0, gl.TEXTURE_2D_ARRAY, gl.LINEAR, "sheets");
    const [height, width] = data.cell.map((side, axis) => side * data.cells[axis]);
    const count = data.frames[0].sheets.length;
    gl.texStorage3D(gl.TEXTURE_2D_ARRAY, 1, gl.SRGB8_ALPHA8, width, height, count);
    this.trials = newFramebuffer(gl, this.patch, this.patch * TRIALS);
    if (gl.getError() !== gl.NO_ERROR) {
      throw new Error("This device's graphics memory is too small for this light field.");
    }
  }

  uniform(name) {
    return this.gl.getUniformLocation(this.program, name);
  }

  newTexture(unit, target, filter, name) {
    const gl = this.gl;
    gl.activeTexture(gl.TEXTURE0 + unit);
    gl.bindTexture(target, gl.createTexture());
    gl.texParameteri(target, gl.TEXTURE_MIN_FILTER, filter);
    gl.texParameteri(target, gl.TEXTURE_MAG_FILTER, filter);
    gl.uniform1i(this.uniform(name), unit);
  }

  // Puts one frame's views in place of those before. A phone has room for one sheet at a time.
  // `isWanted` may give up on a frame that is late.
  async load(frame, isWanted) {
    const gl = this.gl;
    for (const [layer, sheet] of frame.sheets.entries()) {
      if (!isWanted()) return;
      const bitmap = await decodeJpeg(sheet);
      const box = [0, 0, layer, bitmap.width, bitmap.height, 1];
      gl.activeTexture(gl.TEXTURE0);
      if (isWanted()) gl.texSubImage3D(gl.TEXTURE_2D_ARRAY, 0, ...box, gl.RGBA, gl.UNSIGNED_BYTE, bitmap);
      bitmap.close();
    }
  }

  // Weighs the views within the aperture around the viewpoint. Its soft edge makes moving smooth.
  choose({ down, right }, aperture) {
    const { gl, data } = this;
    const distances = data.views.map(([y, x]) => Math.hypot(y - down, x - right));
    const edge = Math.max(aperture * this.reach + 1, Math.min(...distances) + 0.25);
    const weights = data.views.map((view, n) => view[2] * clamp(edge - distances[n], 0, 1));
    const total = weights.reduce((sum, weight) => sum + weight);
    const rows = Math.ceil(weights.length / 512);
    const texels = new Float32Array(rows * 1024 * 4);
    const [cellsDown, cellsAcross] = data.cells;
    let count = 0;
    data.views.forEach(([y, x], n) => {
      if (weights[n] > 0) {
        const row = Math.floor(n / cellsAcross);
        const cell = [(n % cellsAcross) * data.cell[1], (row % cellsDown) * data.cell[0]];
        const view = [x - right, y - down, weights[n] / total, 0];
        texels.set([...view, ...cell, Math.floor(row / cellsDown)], 8 * count++);
      }
    });
    gl.activeTexture(gl.TEXTURE1);
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA32F, 1024, rows, 0, gl.RGBA, gl.FLOAT, texels);
    gl.uniform1i(this.uniform("count"), count);
  }

  paint(viewport, corner, focus, gain) {
    const gl = this.gl;
    gl.viewport(...viewport);
    gl.uniform2f(this.uniform("corner"), ...corner);
    gl.uniform1f(this.uniform("focus"), focus);
    gl.uniform1f(this.uniform("gain"), gain);
    gl.drawArrays(gl.TRIANGLES, 0, 3);
  }

  draw(viewpoint, { focus, aperture, exposure }) {
    this.choose(viewpoint, aperture);
    this.gl.bindFramebuffer(this.gl.FRAMEBUFFER, null);
    this.paint([0, 0, this.width, this.height], [0, this.height], focus, 2 ** exposure);
  }

  // The focus at which the views agree best around pixel (x, y): roughly first, and then finely.
  // From one rough trial to the next, no view moves by more than two pixels.
  focusAt(viewpoint, x, y) {
    this.choose(viewpoint, 0.75);
    const count = Math.max(TRIALS, 2 * Math.ceil((this.focusLimit * this.reach) / 2) + 1);
    const rough = this.bestFocus(x, y, 0, this.focusLimit, count);
    const fine = this.bestFocus(x, y, rough, (2 * this.focusLimit) / (count - 1), TRIALS);
    return clamp(fine, -this.focusLimit, this.focusLimit);
  }

  bestFocus(x, y, middle, spread, count) {
    const focuses = Array.from({ length: count }, (_, n) => middle + spread * (2 * n / (count - 1) - 1));
    const costs = [];
    while (costs.length < count) {
      costs.push(...this.disagreement(x, y, focuses.slice(costs.length, costs.length + TRIALS)));
    }
    focuses.forEach((focus, n) => { costs[n] += 1e-6 * Math.abs(focus - middle); });  // For a blank spot.
    return focuses[costs.indexOf(Math.min(...costs))];
  }

  // For each focus, how much the views differ around pixel (x, y).
  disagreement(x, y, focuses) {
    const { gl, patch } = this;
    const [left, bottom] = [Math.round(x) - patch / 2, Math.round(y) + patch / 2];
    gl.bindFramebuffer(gl.FRAMEBUFFER, this.trials);
    focuses.forEach((focus, n) => {
      this.paint([0, n * patch, patch, patch], [left, bottom + n * patch], focus, 0);
    });
    const pixels = new Uint8Array(4 * patch * patch * focuses.length);
    gl.readPixels(0, 0, patch, patch * focuses.length, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
    const costs = focuses.map(() => 0);
    for (let pixel = 0; pixel < pixels.length / 4; pixel++) {
      const [row, column] = [Math.floor(pixel / patch) % patch, pixel % patch];
      const away = Math.hypot(row - (patch - 1) / 2, column - (patch - 1) / 2) / patch;
      costs[Math.floor(pixel / patch ** 2)] += pixels[4 * pixel] ** 2 * Math.exp(-8 * away ** 2);
    }
    return costs;
  }
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

function decodeJpeg(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  const blob = new Blob([bytes], { type: "image/jpeg" });
  return createImageBitmap(blob, { colorSpaceConversion: "none" });
}

function linkProgram(gl) {
  const program = gl.createProgram();
  for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX_SHADER], [gl.FRAGMENT_SHADER, FRAGMENT_SHADER]]) {
    const shader = gl.createShader(kind);
    gl.shaderSource(shader, source);
    gl.compileShader(shader);
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS)) {
    throw new Error(`This device's WebGL cannot draw the light field. ${gl.getProgramInfoLog(program)}`);
  }
  return program;
}

function newFramebuffer(gl, width, height) {
  const [framebuffer, pixels] = [gl.createFramebuffer(), gl.createRenderbuffer()];
  gl.bindRenderbuffer(gl.RENDERBUFFER, pixels);
  gl.renderbufferStorage(gl.RENDERBUFFER, gl.RGBA8, width, height);
  gl.bindFramebuffer(gl.FRAMEBUFFER, framebuffer);
  gl.framebufferRenderbuffer(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.RENDERBUFFER, pixels);
  return framebuffer;
}
