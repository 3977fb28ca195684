// Converts a block of bfloat16 values to MX floating-point elements. Combinational.
//
// The scale is 2^(floor(log2 max|x|) - emax), as in section 6.3 of OCP MX. Elements round to
// nearest, ties to even, and saturate. Lane 0 is in the low bits.
module bf16_to_mx #(
    parameter int LANES = 32,
    parameter int E = 4,  // E4M3, E5M2, E3M2, E2M3 or E2M1.
    parameter int M = 3,
    parameter int BUG = 0  // 1: ties round away from zero.
) (
    input  logic [     16*LANES-1:0] x,
    output logic [              7:0] scale,
    output logic [(1+E+M)*LANES-1:0] p
);
  localparam bit HAS_NAN = E + M == 7;
  localparam int EMIN = 2 - (1 << (E - 1));
  localparam int EMAX = E == 5 ? 15 : 1 << (E - 1);
  localparam int NAN = (1 << (E + M)) - (E == 5 ? 2 : 1);
  localparam int MAX = E == 5 ? 'h7b : E == 4 ? 'h7e : (1 << (E + M)) - 1;

  function automatic bit is_nan(input logic [14:0] magnitude);
    return magnitude > 15'h7f80;
  endfunction

  function automatic logic [7:0] choose_scale(input logic [16*LANES-1:0] block);
    logic [14:0] magnitude, largest;
    logic any_nan, all_nan;
    largest = 0;
    any_nan = 0;
    all_nan = 1;
    for (int lane = 0; lane < LANES; lane++) begin
      magnitude = block[16*lane+:15];
      any_nan |= is_nan(magnitude);
      all_nan &= is_nan(magnitude);
      if (!is_nan(magnitude) && magnitude > largest) largest = magnitude;
    end
    if (HAS_NAN ? all_nan : any_nan) choose_scale = 8'hff;
    else if (largest == 15'h7f80) choose_scale = 8'hfe;
    else if (largest == 0) choose_scale = 8'h7f;
    else if (largest[14:7] < 8'(EMAX)) choose_scale = 8'h00;
    else choose_scale = largest[14:7] - 8'(EMAX);
  endfunction

  function automatic logic [E+M:0] element(input logic [15:0] value, input logic [7:0] shared);
    logic [7:0] significand;
    logic signed [9:0] binade;  // Of the scaled value, counted from the least normal one.
    logic [15:0] aligned;
    logic [E+M+1:0] magnitude;
    logic guard, sticky;

    significand = {value[14:7] != 0, value[6:0]};
    binade = {2'b0, value[14:8], value[7] | !significand[7]} - {2'b0, shared} - 10'(EMIN);
    for (int step = 4; step > 0; step /= 2)
      if (significand >> (8 - step) == 0) begin
        significand = significand << step;
        binade = binade - 10'(step);
      end

    // A subnormal element loses one more bit for each binade that it lies below the normal ones.
    aligned = {significand, 8'b0} >> (binade >= 0 ? 10'sd0 : binade < -8 ? 10'sd8 : -binade);
    guard = aligned[14-M];
    sticky = |aligned[13-M:0];
    // The hidden bit, and any carry from rounding, add into the exponent field.
    magnitude = {binade < 0 ? {(E + 2) {1'b0}} : binade[E+1:0], {M{1'b0}}};
    magnitude += {{(E + 1) {1'b0}}, aligned[15-:M+1]};
    if (guard && (sticky || aligned[15-M] || BUG == 1)) magnitude += 1;

    if (is_nan(value[14:0]) || shared == 8'hff) element = HAS_NAN ? NAN[E+M:0] : 0;
    else if (significand == 0) element = {value[15], {(E + M) {1'b0}}};
    else if (&value[14:7] || magnitude > MAX[E+M+1:0]) element = {value[15], MAX[E+M-1:0]};
    else element = {value[15], magnitude[E+M-1:0]};
  endfunction

  function automatic logic [(1+E+M)*LANES+7:0] convert(input logic [16*LANES-1:0] block);
    logic [7:0] shared;
    logic [(1+E+M)*LANES-1:0] elements;
    shared = choose_scale(block);
    for (int lane = 0; lane < LANES; lane++)
      elements[(1+E+M)*lane+:1+E+M] = element(block[16*lane+:16], shared);
    return {shared, elements};
  endfunction

  assign {scale, p} = convert(x);
endmodule
