<?xml version='1.0' encoding='UTF-8'?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
 <model id="one_of_everything" name="one of everything">
  <annotation>
   <compartmental xmlns="urn:compartmental-framework:sbml">{"version": 1, "claims": [{"name": "people", "description": "", "weights": {"S": 1.0, "I": 1.0, "R": 1.0}}], "order": ["S-&gt;I", "I-&gt;R+S", "R-&gt;S", "I-&gt;in water", "-&gt;in water", "in water-&gt;", "-&gt;T", "jab", "alarm", "people", "S", "size", "I", "\u03b2", "lambda", "N", "R", "gamma", "p", "waning", "in water", "shedding", "spill", "cleaning", "T"], "name": "one of everything", "horizon": 100.0, "time_unit": "days", "description": "about", "source": "none", "notes": ["chosen"], "layout": {"direction": "LR", "align": [], "positions": {"S": [0.0, 0.0], "I": [1.0, 0.0]}, "labels": true, "deaths": false, "births": true, "influences": true, "hide": [], "folded": true}}</compartmental>
  </annotation>
  <listOfCompartments>
   <compartment id="space" size="1" spatialDimensions="3" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </compartment>
  </listOfCompartments>
  <listOfSpecies>
   <species id="S" name="S" compartment="space" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S", "population": "humans", "unit": "people"}</compartmental>
    </annotation>
   </species>
   <species id="I" name="I" compartment="space" initialAmount="10.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I", "infected": true, "population": "humans", "unit": "people"}</compartmental>
    </annotation>
   </species>
   <species id="R" name="R" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "R", "population": "humans", "unit": "people"}</compartmental>
    </annotation>
   </species>
   <species id="in_water" name="in water" compartment="space" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "in water", "description": "\"&lt;&amp;&gt;\" \u00fc\n"}</compartmental>
    </annotation>
   </species>
   <species id="T" name="T" compartment="space" initialAmount="-1.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "T", "signed": true}</compartmental>
    </annotation>
   </species>
  </listOfSpecies>
  <listOfParameters>
   <parameter id="size" name="size" value="1000.0" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "size", "description": "everyone", "unit": "people", "bounds": [0.0, null], "typical": [100.0, 10000.0], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="_" name="β" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "\u03b2", "kind": "Seasonal", "arguments": {"amplitude": 0.2, "mean": {"id": "lambda"}, "peak": 0.0, "period": 30.0}}</compartmental>
    </annotation>
   </parameter>
   <parameter id="lambda" name="lambda" value="0.3" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "lambda", "bounds": [0.0, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="N" name="N" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "N", "unit": "people", "kind": "Observable"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="gamma" name="gamma" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "gamma", "bounds": [0.0, null], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="p" name="p" value="0.3333333333333333" constant="true">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "p", "bounds": [0.0, 1.0], "kind": "Parameter"}</compartmental>
    </annotation>
   </parameter>
   <parameter id="waning" name="waning" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "waning", "kind": "Piecewise", "arguments": {"times": [10.0, 20.0], "values": [0.0, 0.01, {"op": "div", "args": [{"id": "p"}, 10.0]}]}}</compartmental>
    </annotation>
   </parameter>
   <parameter id="shedding" name="shedding" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "shedding", "kind": "Interpolated", "arguments": {"times": [0.0, 50.0, 100.0], "values": [1.0, 3.0, 2.0]}}</compartmental>
    </annotation>
   </parameter>
   <parameter id="spill" name="spill" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "spill", "kind": "Pulse", "arguments": {"duration": 0.01, "every": 25.0, "height": 1000.0, "start": 5.0}}</compartmental>
    </annotation>
   </parameter>
   <parameter id="cleaning" name="cleaning" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "cleaning", "kind": "Ramp", "arguments": {"after": 1e-07, "before": 0.1, "end": 40.0, "start": 30.0}}</compartmental>
    </annotation>
   </parameter>
   <parameter id="switch" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="switch_2" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="switch_3" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="switch_4" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="switch_5" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
   <parameter id="switch_6" constant="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
   </parameter>
  </listOfParameters>
  <listOfInitialAssignments>
   <initialAssignment symbol="S">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <plus />
      <ci>size</ci>
      <cn>-10.0</cn>
     </apply>
    </math>
   </initialAssignment>
   <initialAssignment symbol="switch">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>0.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>30.0</cn>
       </apply>
      </piece>
      <piece>
       <cn>1.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>40.0</cn>
       </apply>
      </piece>
      <otherwise>
       <cn>2.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </initialAssignment>
   <initialAssignment symbol="switch_2">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>1.0</cn>
       <apply>
        <lt />
        <apply>
         <plus />
         <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
         <cn>-5.0</cn>
         <apply>
          <minus />
          <apply>
           <times />
           <cn>25.0</cn>
           <apply>
            <floor />
            <apply>
             <divide />
             <apply>
              <plus />
              <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
              <cn>-5.0</cn>
             </apply>
             <cn>25.0</cn>
            </apply>
           </apply>
          </apply>
         </apply>
        </apply>
        <cn>0.01</cn>
       </apply>
      </piece>
      <otherwise>
       <cn>0.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </initialAssignment>
   <initialAssignment symbol="switch_3">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <floor />
      <apply>
       <divide />
       <apply>
        <plus />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>-5.0</cn>
       </apply>
       <cn>25.0</cn>
      </apply>
     </apply>
    </math>
   </initialAssignment>
   <initialAssignment symbol="switch_4">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>1.0</cn>
       <apply>
        <geq />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>5.0</cn>
       </apply>
      </piece>
      <otherwise>
       <cn>0.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </initialAssignment>
   <initialAssignment symbol="switch_5">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>0.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>0.0</cn>
       </apply>
      </piece>
      <piece>
       <cn>1.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>50.0</cn>
       </apply>
      </piece>
      <piece>
       <cn>2.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>100.0</cn>
       </apply>
      </piece>
      <otherwise>
       <cn>3.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </initialAssignment>
   <initialAssignment symbol="switch_6">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>0.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>10.0</cn>
       </apply>
      </piece>
      <piece>
       <cn>1.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>20.0</cn>
       </apply>
      </piece>
      <otherwise>
       <cn>2.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </initialAssignment>
  </listOfInitialAssignments>
  <listOfRules>
   <assignmentRule variable="_">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <times />
      <ci>lambda</ci>
      <apply>
       <plus />
       <cn>1.0</cn>
       <apply>
        <times />
        <cn>0.2</cn>
        <apply>
         <cos />
         <apply>
          <divide />
          <apply>
           <times />
           <cn>6.283185307179586</cn>
           <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          </apply>
          <cn>30.0</cn>
         </apply>
        </apply>
       </apply>
      </apply>
     </apply>
    </math>
   </assignmentRule>
   <assignmentRule variable="N">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <plus />
      <ci>S</ci>
      <ci>I</ci>
      <ci>R</ci>
     </apply>
    </math>
   </assignmentRule>
   <assignmentRule variable="gamma">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <apply>
      <divide />
      <ci>lambda</ci>
      <cn>3.0</cn>
     </apply>
    </math>
   </assignmentRule>
   <assignmentRule variable="waning">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>0.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>10.0</cn>
       </apply>
      </piece>
      <piece>
       <cn>0.01</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>20.0</cn>
       </apply>
      </piece>
      <otherwise>
       <apply>
        <divide />
        <ci>p</ci>
        <cn>10.0</cn>
       </apply>
      </otherwise>
     </piecewise>
    </math>
   </assignmentRule>
   <assignmentRule variable="shedding">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>1.0</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>0.0</cn>
       </apply>
      </piece>
      <piece>
       <apply>
        <plus />
        <cn>1.0</cn>
        <apply>
         <divide />
         <apply>
          <times />
          <cn>2.0</cn>
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
         </apply>
         <cn>50.0</cn>
        </apply>
       </apply>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>50.0</cn>
       </apply>
      </piece>
      <piece>
       <apply>
        <plus />
        <cn>3.0</cn>
        <apply>
         <divide />
         <apply>
          <times />
          <cn>-1.0</cn>
          <apply>
           <plus />
           <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
           <cn>-50.0</cn>
          </apply>
         </apply>
         <cn>50.0</cn>
        </apply>
       </apply>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>100.0</cn>
       </apply>
      </piece>
      <otherwise>
       <cn>2.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </assignmentRule>
   <assignmentRule variable="spill">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>1000.0</cn>
       <apply>
        <and />
        <apply>
         <geq />
         <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
         <cn>5.0</cn>
        </apply>
        <apply>
         <lt />
         <apply>
          <plus />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>-5.0</cn>
          <apply>
           <minus />
           <apply>
            <times />
            <cn>25.0</cn>
            <apply>
             <floor />
             <apply>
              <divide />
              <apply>
               <plus />
               <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
               <cn>-5.0</cn>
              </apply>
              <cn>25.0</cn>
             </apply>
            </apply>
           </apply>
          </apply>
         </apply>
         <cn>0.01</cn>
        </apply>
       </apply>
      </piece>
      <otherwise>
       <cn>0.0</cn>
      </otherwise>
     </piecewise>
    </math>
   </assignmentRule>
   <assignmentRule variable="cleaning">
    <math xmlns="http://www.w3.org/1998/Math/MathML">
     <piecewise>
      <piece>
       <cn>0.1</cn>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>30.0</cn>
       </apply>
      </piece>
      <piece>
       <apply>
        <plus />
        <cn>0.1</cn>
        <apply>
         <divide />
         <apply>
          <times />
          <cn>-0.0999999</cn>
          <apply>
           <plus />
           <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
           <cn>-30.0</cn>
          </apply>
         </apply>
         <cn>10.0</cn>
        </apply>
       </apply>
       <apply>
        <lt />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>40.0</cn>
       </apply>
      </piece>
      <otherwise>
       <cn type="e-notation">1<sep />-7</cn>
      </otherwise>
     </piecewise>
    </math>
   </assignmentRule>
  </listOfRules>
  <listOfReactions>
   <reaction id="S_to_I" name="S-&gt;I" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "S-&gt;I", "description": "contact", "kind": "Infection"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="S" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="I" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <apply>
        <divide />
        <apply>
         <times />
         <ci>_</ci>
         <ci>I</ci>
        </apply>
        <ci>N</ci>
       </apply>
       <ci>S</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R_S" name="I-&gt;R+S" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I-&gt;R+S", "kind": "Branch"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="I" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <ci>gamma</ci>
       <ci>I</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R_S_R" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"part_of": "I_to_R_S"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="R" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <ci>p</ci>
       <ci>I_to_R_S</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_R_S_S" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"part_of": "I_to_R_S"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="S" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <apply>
        <plus />
        <cn>1.0</cn>
        <apply>
         <minus />
         <ci>p</ci>
        </apply>
       </apply>
       <ci>I_to_R_S</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="R_to_S" name="R-&gt;S" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "R-&gt;S", "kind": "Transition"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="R" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <listOfProducts>
     <speciesReference species="S" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <ci>waning</ci>
       <ci>R</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="I_to_in_water" name="I-&gt;in water" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "I-&gt;in water", "kind": "Production"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="in_water" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <listOfModifiers>
     <modifierSpeciesReference species="I" />
    </listOfModifiers>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <ci>shedding</ci>
       <ci>I</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="_to_in_water" name="-&gt;in water" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "-&gt;in water", "kind": "Inflow"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="in_water" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <ci>spill</ci>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="in_water_to_" name="in water-&gt;" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "in water-&gt;", "kind": "Outflow"}</compartmental>
    </annotation>
    <listOfReactants>
     <speciesReference species="in_water" stoichiometry="1.0" constant="true" />
    </listOfReactants>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <times />
       <ci>cleaning</ci>
       <ci>in_water</ci>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
   <reaction id="_to_T" name="-&gt;T" reversible="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "-&gt;T", "kind": "Flow"}</compartmental>
    </annotation>
    <listOfProducts>
     <speciesReference species="T" stoichiometry="1.0" constant="true" />
    </listOfProducts>
    <kineticLaw>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <sin />
       <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
      </apply>
     </math>
    </kineticLaw>
   </reaction>
  </listOfReactions>
  <listOfEvents>
   <event id="jab_at" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "jab", "timed": true}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <and />
       <apply>
        <geq />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>15.0</cn>
       </apply>
       <apply>
        <geq />
        <cn>15.0</cn>
        <cn>0.0</cn>
       </apply>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>2.0</cn>
     </math>
    </priority>
    <listOfEventAssignments>
     <eventAssignment variable="S">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <divide />
        <ci>S</ci>
        <cn>2.0</cn>
       </apply>
      </math>
     </eventAssignment>
     <eventAssignment variable="R">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <plus />
        <ci>R</ci>
        <apply>
         <divide />
         <ci>S</ci>
         <cn>2.0</cn>
        </apply>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="jab_at_2" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "jab", "timed": true}</compartmental>
    </annotation>
    <trigger initialValue="false" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <and />
       <apply>
        <geq />
        <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
        <cn>45.0</cn>
       </apply>
       <apply>
        <geq />
        <cn>45.0</cn>
        <cn>0.0</cn>
       </apply>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>2.0</cn>
     </math>
    </priority>
    <listOfEventAssignments>
     <eventAssignment variable="S">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <divide />
        <ci>S</ci>
        <cn>2.0</cn>
       </apply>
      </math>
     </eventAssignment>
     <eventAssignment variable="R">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <plus />
        <ci>R</ci>
        <apply>
         <divide />
         <ci>S</ci>
         <cn>2.0</cn>
        </apply>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="alarm" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"name": "alarm", "description": "a lockdown"}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <ci>I</ci>
       <cn>60.0</cn>
      </apply>
     </math>
    </trigger>
    <priority>
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <cn>1.0</cn>
     </math>
    </priority>
    <listOfEventAssignments>
     <eventAssignment variable="lambda">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <divide />
        <ci>lambda</ci>
        <cn>2.0</cn>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="restart" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <apply>
        <abs />
        <apply>
         <plus />
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>30.0</cn>
           </apply>
          </piece>
          <piece>
           <cn>1.0</cn>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>40.0</cn>
           </apply>
          </piece>
          <otherwise>
           <cn>2.0</cn>
          </otherwise>
         </piecewise>
         <apply>
          <minus />
          <ci>switch</ci>
         </apply>
        </apply>
       </apply>
       <cn>0.5</cn>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="switch">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <piecewise>
        <piece>
         <cn>0.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>30.0</cn>
         </apply>
        </piece>
        <piece>
         <cn>1.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>40.0</cn>
         </apply>
        </piece>
        <otherwise>
         <cn>2.0</cn>
        </otherwise>
       </piecewise>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="restart_2" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <apply>
        <abs />
        <apply>
         <plus />
         <piecewise>
          <piece>
           <cn>1.0</cn>
           <apply>
            <lt />
            <apply>
             <plus />
             <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
             <cn>-5.0</cn>
             <apply>
              <minus />
              <apply>
               <times />
               <cn>25.0</cn>
               <apply>
                <floor />
                <apply>
                 <divide />
                 <apply>
                  <plus />
                  <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                  <cn>-5.0</cn>
                 </apply>
                 <cn>25.0</cn>
                </apply>
               </apply>
              </apply>
             </apply>
            </apply>
            <cn>0.01</cn>
           </apply>
          </piece>
          <otherwise>
           <cn>0.0</cn>
          </otherwise>
         </piecewise>
         <apply>
          <minus />
          <ci>switch_2</ci>
         </apply>
        </apply>
       </apply>
       <cn>0.5</cn>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="switch_2">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <piecewise>
        <piece>
         <cn>1.0</cn>
         <apply>
          <lt />
          <apply>
           <plus />
           <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
           <cn>-5.0</cn>
           <apply>
            <minus />
            <apply>
             <times />
             <cn>25.0</cn>
             <apply>
              <floor />
              <apply>
               <divide />
               <apply>
                <plus />
                <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
                <cn>-5.0</cn>
               </apply>
               <cn>25.0</cn>
              </apply>
             </apply>
            </apply>
           </apply>
          </apply>
          <cn>0.01</cn>
         </apply>
        </piece>
        <otherwise>
         <cn>0.0</cn>
        </otherwise>
       </piecewise>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="restart_3" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <apply>
        <abs />
        <apply>
         <plus />
         <apply>
          <floor />
          <apply>
           <divide />
           <apply>
            <plus />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>-5.0</cn>
           </apply>
           <cn>25.0</cn>
          </apply>
         </apply>
         <apply>
          <minus />
          <ci>switch_3</ci>
         </apply>
        </apply>
       </apply>
       <cn>0.5</cn>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="switch_3">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <apply>
        <floor />
        <apply>
         <divide />
         <apply>
          <plus />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>-5.0</cn>
         </apply>
         <cn>25.0</cn>
        </apply>
       </apply>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="restart_4" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <apply>
        <abs />
        <apply>
         <plus />
         <piecewise>
          <piece>
           <cn>1.0</cn>
           <apply>
            <geq />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>5.0</cn>
           </apply>
          </piece>
          <otherwise>
           <cn>0.0</cn>
          </otherwise>
         </piecewise>
         <apply>
          <minus />
          <ci>switch_4</ci>
         </apply>
        </apply>
       </apply>
       <cn>0.5</cn>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="switch_4">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <piecewise>
        <piece>
         <cn>1.0</cn>
         <apply>
          <geq />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>5.0</cn>
         </apply>
        </piece>
        <otherwise>
         <cn>0.0</cn>
        </otherwise>
       </piecewise>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="restart_5" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <apply>
        <abs />
        <apply>
         <plus />
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>0.0</cn>
           </apply>
          </piece>
          <piece>
           <cn>1.0</cn>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>50.0</cn>
           </apply>
          </piece>
          <piece>
           <cn>2.0</cn>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>100.0</cn>
           </apply>
          </piece>
          <otherwise>
           <cn>3.0</cn>
          </otherwise>
         </piecewise>
         <apply>
          <minus />
          <ci>switch_5</ci>
         </apply>
        </apply>
       </apply>
       <cn>0.5</cn>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="switch_5">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <piecewise>
        <piece>
         <cn>0.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>0.0</cn>
         </apply>
        </piece>
        <piece>
         <cn>1.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>50.0</cn>
         </apply>
        </piece>
        <piece>
         <cn>2.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>100.0</cn>
         </apply>
        </piece>
        <otherwise>
         <cn>3.0</cn>
        </otherwise>
       </piecewise>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
   <event id="restart_6" useValuesFromTriggerTime="false">
    <annotation>
     <compartmental xmlns="urn:compartmental-framework:sbml">{"helper": true}</compartmental>
    </annotation>
    <trigger initialValue="true" persistent="true">
     <math xmlns="http://www.w3.org/1998/Math/MathML">
      <apply>
       <gt />
       <apply>
        <abs />
        <apply>
         <plus />
         <piecewise>
          <piece>
           <cn>0.0</cn>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>10.0</cn>
           </apply>
          </piece>
          <piece>
           <cn>1.0</cn>
           <apply>
            <lt />
            <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
            <cn>20.0</cn>
           </apply>
          </piece>
          <otherwise>
           <cn>2.0</cn>
          </otherwise>
         </piecewise>
         <apply>
          <minus />
          <ci>switch_6</ci>
         </apply>
        </apply>
       </apply>
       <cn>0.5</cn>
      </apply>
     </math>
    </trigger>
    <listOfEventAssignments>
     <eventAssignment variable="switch_6">
      <math xmlns="http://www.w3.org/1998/Math/MathML">
       <piecewise>
        <piece>
         <cn>0.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>10.0</cn>
         </apply>
        </piece>
        <piece>
         <cn>1.0</cn>
         <apply>
          <lt />
          <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
          <cn>20.0</cn>
         </apply>
        </piece>
        <otherwise>
         <cn>2.0</cn>
        </otherwise>
       </piecewise>
      </math>
     </eventAssignment>
    </listOfEventAssignments>
   </event>
  </listOfEvents>
 </model>
</sbml>
