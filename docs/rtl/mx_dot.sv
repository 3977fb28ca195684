// The dot product of two MXFP8 E4M3 blocks: summed exactly, and rounded once to fp32.
//
// Three stages, with valid and ready on each side. Lane 0 is in the low bits.
module mx_dot #(
    parameter int LANES = 32,
    parameter int BUG = 0  // 1: the final rounding has no sticky bit.
) (
    input  logic               clk,
    input  logic               rst_n,
    input  logic               in_valid,
    output logic               in_ready,
    input  logic [        7:0] sa,
    input  logic [8*LANES-1:0] a,
    input  logic [        7:0] sb,
    input  logic [8*LANES-1:0] b,
    output logic               out_valid,
    input  logic               out_ready,
    output logic [       31:0] y
);
  // An element is a multiple of 2^-9 below 2^9, so a product is a 36-bit multiple of 2^-18.
  localparam int W = 36 + $clog2(LANES) + 1;

  function automatic bit has_nan(input logic [8*LANES-1:0] block);
    has_nan = 0;
    for (int lane = 0; lane < LANES; lane++) if (&block[8*lane+:7]) has_nan = 1;
  endfunction

  function automatic logic [W-1:0] product(input logic [7:0] u, input logic [7:0] v);
    logic [W-1:0] magnitude;
    logic [4:0] shift;
    logic u_normal, v_normal;
    u_normal = u[6:3] != 0;
    v_normal = v[6:3] != 0;
    shift = 5'(u[6:3]) - 5'(u_normal) + 5'(v[6:3]) - 5'(v_normal);
    magnitude = W'({u_normal, u[2:0]}) * W'({v_normal, v[2:0]}) << shift;
    return u[7] ^ v[7] ? -magnitude : magnitude;
  endfunction

  function automatic logic [W-1:0] sum_of_products(
      input logic [8*LANES-1:0] u, input logic [8*LANES-1:0] v);
    logic [W-1:0] sum;
    sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += product(u[8*lane+:8], v[8*lane+:8]);
    return sum;
  endfunction

  function automatic logic [5:0] leading_zeros(input logic [W-1:0] value);
    leading_zeros = 0;
    for (int place = 0; place < W; place++) if (value[place]) leading_zeros = 6'(W - 1 - place);
  endfunction

  // Rounds a normalised magnitude, whose top bit has the biased exponent `exponent`.
  function automatic logic [30:0] round(
      input logic [W-1:0] magnitude, input logic signed [10:0] exponent);
    logic [W+24:0] aligned;
    logic [30:0] code;
    logic guard, sticky;
    aligned = {magnitude, 25'b0} >> (exponent > 0 ? 11'sd0 : exponent < -24 ? 11'sd25 : 11'sd1 - exponent);
    guard = aligned[W];
    sticky = |aligned[W-1:0] && BUG != 1;
    code = {exponent > 0 ? exponent[7:0] : 8'd0, aligned[W+23-:23]};
    if (guard && (sticky || code[0])) code += 1;  // A carry goes on into the exponent.
    return magnitude == 0 ? 31'd0 : exponent > 254 ? 31'h7f800000 : code;
  endfunction

  logic valid_1, valid_2, nan_1, nan_2, sign_2;
  logic [W-1:0] sum_1, magnitude_1, magnitude_2;
  logic [8:0] scales_1;
  logic signed [10:0] exponent_2;

  assign in_ready = out_ready || !out_valid;  // All stages move together.
  assign magnitude_1 = sum_1[W-1] ? -sum_1 : sum_1;

  always_ff @(posedge clk)
    if (!rst_n) {valid_1, valid_2, out_valid} <= 0;
    else if (in_ready) {valid_1, valid_2, out_valid} <= {in_valid, valid_1, valid_2};

  always_ff @(posedge clk)
    if (in_ready) begin
      // 1: multiply and add.
      sum_1 <= sum_of_products(a, b);
      scales_1 <= 9'(sa) + 9'(sb);
      nan_1 <= &sa || &sb || has_nan(a) || has_nan(b);

      // 2: normalise. Two scale biases come off, and that of fp32 goes on.
      sign_2 <= sum_1[W-1];
      magnitude_2 <= magnitude_1 << leading_zeros(magnitude_1);
      exponent_2 <= 11'(scales_1) + 11'(W - 1 - 18 - 127) - 11'(leading_zeros(magnitude_1));
      nan_2 <= nan_1;

      // 3: round.
      y <= nan_2 ? 32'h7fffffff : {sign_2, round(magnitude_2, exponent_2)};
    end
endmodule
